"""Plain Flower `ClientApp`s that a site has installed, and that its policy names."""

import hashlib
import logging
from collections.abc import Callable

from flwr.app import Context, Error, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp

from ...common.errors import InputError, RefusalError
from ...privacy.ledger import Ledger
from ...privacy.policy import Policy
from ...protocol import flower
from ...protocol.flower_project import FlowerProject
from ...protocol.run_settings import JOB_KEY, Job

log = logging.getLogger(__name__)


_UNENFORCEABLE = "its policy makes demands that cannot be enforced on a plain Flower app"
# The hash of the last reply that vitalfed itself made for an app, under differential privacy.
_vouched = [b""]


def vouch_for(reply: Message) -> Message:
    """Let this very reply pass where the policy demands differential privacy."""
    _vouched[0] = _digest(reply)
    return reply


def _digest(reply: Message) -> bytes:
    return hashlib.sha256(flower.encode(reply)).digest()


class PlainApps:
    """The coordinator names an app, never a folder, and can change only its numbers and switches."""

    def __init__(
        self, node: int, policy: Callable[[], Policy], ledger: Ledger, node_config: UserConfig
    ) -> None:
        self._node, self._policy, self._ledger, self._node_config = node, policy, ledger, node_config
        self._running: tuple[Job, ClientApp, Context] | None = None
        self._unprotected: str | None = None

    def answer(self, job: Job, message: Message) -> Message:
        """The app's reply. Its `Context.state` lasts as long as the run and this process."""
        if self._running is None or self._running[0] != job:
            try:
                self._running = job, *self._start(job, message.metadata.run_id)
            except InputError as error:
                log.error("%s", error)
                raise RefusalError("it cannot load this app; its own log says why") from error
        _, app, context = self._running
        message.content = RecordDict({name: own for name, own in message.content.items() if name != JOB_KEY})
        flower.become_node(message.metadata.run_id, self._node)
        # `train_privately` takes the ledger for itself.
        self._ledger.close()
        if _digest(reply := app(message, context)) == _vouched[0]:
            return reply
        if reply.has_error():
            log.error("The app answered with an error: %s", reply.error.reason)
            return Message(Error(reply.error.code, "the app failed; its own log says why"), reply_to=message)
        if (policy := self._policy()).demands_dp or policy.min_records > 1:
            raise RefusalError(_UNENFORCEABLE)
        if self._unprotected != job.run:
            self._ledger.note_unprotected(run=job.run, recipe=job.recipe)
            self._unprotected = job.run
        return reply

    def _start(self, job: Job, run_id: int) -> tuple[ClientApp, Context]:
        policy = self._policy()
        projects = {project.name: project for project in map(FlowerProject.read, policy.flower_apps)}
        if (project := projects.get(job.recipe)) is None:
            raise RefusalError("its policy does not allow this app, or this version of it")
        if policy.require_masking:
            raise RefusalError(_UNENFORCEABLE)
        for key, value in job.settings.items():
            if isinstance(value, str) or type(value) is not type(project.config.get(key, "")):
                raise RefusalError("a run may change only the numbers and switches of an app's config")
        app = project.load("clientapp")
        log.info("Joining a run of %s.", job.recipe)
        return app, Context(
            run_id, self._node, self._node_config, RecordDict(), project.config | job.settings
        )
