"""The `ClientApp` for a stock SuperNode or Flower's Ray engine. It remembers nothing between messages."""

import json
import os
from functools import lru_cache
from pathlib import Path

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from ...clients.agent.audit import SiteAudit
from ...common.files import default_state
from ...protocol import flower
from ..catalogue import RECIPES
from ..engine.apps import Responder
from ..engine.site import Site

# In a simulation's own processes, the folder through which they get their order and their sites.
SIMULATION = "VITALFED_SIMULATION"
PARTITION = "query.partition"
_SUM = "vitalfed-sum"


def node_file(partition: int) -> Path:
    """What stands in for a simulated node's `--node-config`."""
    return Path(os.environ[SIMULATION]) / f"node-{partition}.json"


@lru_cache(maxsize=256)
def _site(name: str, data: str, state: str, assignments: str) -> tuple[Site, Responder, SiteAudit]:
    folder = Path(state) if state else default_state(Path(data))
    site = Site(name, Path(data), [own for own in assignments.split(";") if own], state=folder)
    return site, Responder(site, RECIPES), SiteAudit(folder, name, site.epsilon)


def _answer(message: Message, context: Context) -> Message:
    config = dict(context.node_config)
    if SIMULATION in os.environ:
        if message.metadata.message_type == PARTITION:
            return Message(RecordDict({"config": ConfigRecord({**config})}), reply_to=message)
        config = json.loads(node_file(int(config["partition-id"])).read_text(encoding="utf-8"))
    if "data" not in config:
        return Message(Error(0, "its --node-config has no data"), reply_to=message)
    config.setdefault("site", f"node-{context.node_id}")
    site, responder, audit = _site(*(str(config.get(key, "")) for key in ("site", "data", "state", "set")))

    site.masker.restore(str(context.state[_SUM]["json"]) if _SUM in context.state else "")
    size = len(flower.encode(message))
    try:
        reply = flower.decode(audit.release(message, size, responder(message)))
    finally:
        site.ledger.close()
    context.state[_SUM] = ConfigRecord({"json": site.masker.snapshot()})
    return Message(reply.error if reply.has_error() else reply.content, reply_to=message)


class _App(ClientApp):
    """Recipes bring their own message types, so all of them go one way."""

    def __call__(self, message: Message, context: Context) -> Message:
        return _answer(message, context)


app = _App()
