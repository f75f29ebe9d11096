"""What runs in the process of a plain Flower `ClientApp`."""

import traceback
from contextlib import suppress

from flwr.app import Context, Message, RecordDict

from ...protocol import flower
from ...protocol.app_process.inside import begin
from .plain_apps import admitted, is_vouched


def main() -> None:
    """Answer each request that the agent passes on, until the agent closes the channel."""
    channel, app = begin()
    with suppress(EOFError):
        run = channel.receive().fields
        context = Context(run["run_id"], run["node"], run["node_config"], RecordDict(), run["run_config"])
        admitted.set(True)
        while True:
            (request,) = channel.receive().messages
            flower.become_node(request.metadata.run_id, run["node"])
            try:
                if not isinstance(reply := app(request, context), Message):
                    raise TypeError(f"The app returned {type(reply).__name__}, not a Message.")
                if (size := flower.size(reply)) > run["limit"]:
                    channel.send(oversize=size)
                else:
                    channel.send([reply], vouched=is_vouched(reply))
            except BaseException as error:
                channel.send(raised=type(error).__name__, trace=traceback.format_exc())
