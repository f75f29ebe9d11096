"""Plain Flower `ClientApp`s that a site has installed, and that its policy names."""

import hashlib
import json
import logging
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path

from flwr.app import Context, Error, Message, RecordDict, UserConfig
from flwr.clientapp import ClientApp

from ...common.errors import InputError, RefusalError
from ...privacy.ledger import Ledger
from ...privacy.policy import Policy, Terms
from ...protocol import flower
from ...protocol.flower_project import FlowerProject
from ...protocol.run_settings import JOB_KEY, Job
from .approvals import require_approval

log = logging.getLogger(__name__)

# Asks only whether the site lets the run start. The app never sees it.
MAY_START = "query.vitalfed_may_start"

_UNENFORCEABLE = "its policy makes demands that cannot be enforced on a plain Flower app"
# The hash of the last reply that vitalfed itself made for an app, under differential privacy.
_vouched = [b""]
# Whether an agent has already put the message that is being answered to its policy.
_admitted = ContextVar("admitted", default=False)


def vouch_for(reply: Message) -> Message:
    """Let this very reply pass where the policy demands differential privacy."""
    _vouched[0] = _digest(reply)
    return reply


def require_own_approval(state: Path, context: Context, asked: str, terms: Terms, policy: Policy) -> None:
    """For `train_privately` on a node that is no agent, where nothing else asks for approval.

    Args:
        asked: The run's settings, as JSON.
    """
    if not _admitted.get():
        job = Job(recipe="DpFedAvg", settings=json.loads(asked), run=str(context.run_id))
        require_approval(state, name=job.run, job=job, terms=terms, policy=policy)


def _digest(reply: Message) -> bytes:
    return hashlib.sha256(flower.encode(reply)).digest()


class PlainApps:
    """The coordinator names an app, never a folder, and can change only its numbers and switches."""

    def __init__(
        self, node: int, policy: Callable[[], Policy], ledger: Ledger, node_config: UserConfig
    ) -> None:
        self._node, self._policy, self._ledger, self._node_config = node, policy, ledger, node_config
        self._project: tuple[Job, tuple[Path, ...], FlowerProject] | None = None
        self._running: tuple[tuple[Job, Path], ClientApp, Context] | None = None
        self._unprotected: str | None = None

    def answer(self, job: Job, message: Message) -> Message:
        """The app's reply. Its `Context.state` lasts as long as the run and this process."""
        try:
            project = self._admit(job)
            if message.metadata.message_type == MAY_START:
                return Message(RecordDict(), reply_to=message)
            if self._running is None or self._running[0] != (job, project.folder):
                self._running = (job, project.folder), *self._start(job, project, message.metadata.run_id)
        except InputError as error:
            log.error("%s", error)
            raise RefusalError("it cannot load this app; its own log says why") from error
        _, app, context = self._running
        message.content = RecordDict({name: own for name, own in message.content.items() if name != JOB_KEY})
        flower.become_node(message.metadata.run_id, self._node)
        # `train_privately` takes the ledger for itself.
        self._ledger.close()
        token = _admitted.set(True)
        try:
            reply = app(message, context)
        finally:
            _admitted.reset(token)
        if _digest(reply) == _vouched[0]:
            return reply
        if reply.has_error():
            log.error("The app answered with an error: %s", reply.error.reason)
            return Message(Error(reply.error.code, "the app failed; its own log says why"), reply_to=message)
        if (policy := self._policy()).demands_dp or max(policy.min_records, policy.min_people) > 1:
            raise RefusalError(_UNENFORCEABLE)
        if self._unprotected != job.run:
            self._ledger.note_unprotected(run=job.run, recipe=job.recipe)
            self._unprotected = job.run
        return reply

    def _admit(self, job: Job) -> FlowerProject:
        """The job's app, if the policy as it is now lets it run."""
        policy = self._policy()
        if self._project is None or self._project[:2] != (job, policy.flower_apps):
            self._project = job, policy.flower_apps, self._find(job, policy)
        if policy.demands_masking or policy.columns is not None:
            raise RefusalError(_UNENFORCEABLE)
        state = Path(str(self._node_config["state"])) if "state" in self._node_config else None
        require_approval(state, name=job.run, job=job, terms=None, policy=policy)
        return self._project[2]

    def _find(self, job: Job, policy: Policy) -> FlowerProject:
        projects = {project.name: project for project in map(FlowerProject.read, policy.flower_apps)}
        if (project := projects.get(job.recipe)) is None:
            raise RefusalError("its policy does not allow this app, or this version of it")
        for key, value in job.settings.items():
            if isinstance(value, str) or type(value) is not type(project.config.get(key, "")):
                raise RefusalError("a run may change only the numbers and switches of an app's config")
        return project

    def _start(self, job: Job, project: FlowerProject, run_id: int) -> tuple[ClientApp, Context]:
        app = project.load("clientapp")
        log.info("Joining a run of %s.", job.recipe)
        return app, Context(
            run_id, self._node, self._node_config, RecordDict(), project.config | job.settings
        )
