"""Plain Flower `ClientApp`s that a site has installed, and that its policy names."""

import hashlib
import json
import logging
import threading
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from flwr.app import Context, Error, Message, MetricRecord, RecordDict, UserConfig

from ...common.errors import InputError, RefusalError
from ...privacy.ledger import Ledger
from ...privacy.policy import Policy, Terms
from ...protocol import flower
from ...protocol.app_process.channel import Packet, with_content
from ...protocol.app_process.process import AppProcess, EndedError
from ...protocol.array_records import records_of
from ...protocol.flower_project import MAY_START, FlowerProject
from ...protocol.link import framing
from ...protocol.run_settings import JOB_KEY, Job
from .approvals import require_approval
from .audit import over_the_limit

log = logging.getLogger(__name__)

_UNENFORCEABLE = "its policy makes demands that cannot be enforced on a plain Flower app"
_EXIT_SECONDS = 2.0
# The hash of the last reply that vitalfed itself made for an app, under differential privacy.
_vouched = [b""]
# Whether an agent has already put the message that is being answered to its policy.
admitted = ContextVar("admitted", default=False)


def vouch_for(reply: Message) -> Message:
    """Let this very reply pass where the policy demands differential privacy."""
    _vouched[0] = _digest(reply)
    return reply


def is_vouched(reply: Message) -> bool:
    """Whether this is the reply that was last vouched for, unchanged."""
    return bool(_vouched[0]) and _digest(reply) == _vouched[0]


def require_own_approval(state: Path, context: Context, asked: str, terms: Terms, policy: Policy) -> None:
    """For `train_privately` on a node that is no agent, where nothing else asks for approval.

    Args:
        asked: The run's settings, as JSON.
    """
    if not admitted.get():
        job = Job(recipe="DpFedAvg", settings=json.loads(asked), run=str(context.run_id))
        require_approval(state, name=job.run, job=job, terms=terms, policy=policy)


def _digest(reply: Message) -> bytes:
    return hashlib.sha256(flower.encode(reply)).digest()


@dataclass(frozen=True)
class _Running:
    job: Job
    folder: Path
    process: AppProcess


class PlainApps:
    """The coordinator names an app, never a folder, and can change only its numbers and switches.

    Args:
        note: Writes an event and its fields to the site's audit log.
    """

    def __init__(
        self,
        node: int,
        policy: Callable[[], Policy],
        ledger: Ledger,
        node_config: UserConfig,
        *,
        note: Callable[..., None] = lambda event, **fields: None,
    ) -> None:
        self._node, self._policy, self._ledger, self._node_config = node, policy, ledger, node_config
        self._note = note
        self._project: tuple[Job, tuple[Path, ...], FlowerProject] | None = None
        self._running: _Running | None = None
        self._answering = threading.Lock()
        self._unprotected: str | None = None

    def answer(self, job: Job, message: Message) -> Message:
        """The app's reply. Each run has a process, and its `Context.state` lasts as long as that does."""
        with self._answering:
            if self._running and self._running.job != job:
                self._stop()
            try:
                project = self._admit(job)
                if message.metadata.message_type == MAY_START:
                    return Message(RecordDict(), reply_to=message)
                if self._running and self._running.folder != project.folder:
                    self._stop()
                running = self._running or self._start(job, message.metadata.run_id)
            except InputError as error:
                log.error("%s", error)
                raise RefusalError("it cannot load this app; its own log says why") from error
            return self._release(job, message, self._ask(running.process, message))

    def end_run(self) -> None:
        """End the app's process, even in the middle of an answer. Any thread may call this."""
        if self._answering.acquire(blocking=False):
            try:
                self._stop()
            finally:
                self._answering.release()
        elif running := self._running:
            running.process.kill()

    def _ask(self, process: AppProcess, message: Message) -> Packet:
        content = RecordDict({name: own for name, own in message.content.items() if name != JOB_KEY})
        # `train_privately` takes the ledger for itself.
        self._ledger.close()
        try:
            process.send([with_content(message, content)])
            return process.answer()
        except EndedError as error:
            self._stop()
            log.error("The app gave no answer: %s. Its Context.state is lost.", error)
            raise RefusalError("the app's process ended without an answer; its own log says how") from error
        except BaseException:
            process.kill()
            self._stop()
            raise

    def _release(self, job: Job, message: Message, answer: Packet) -> Message:
        """What may leave of the app's answer."""
        if "raised" in answer.fields:
            log.error("The app failed.\n%s", answer.fields["trace"].rstrip())
            reason = f"the app failed with {answer.fields['raised']}; its own log has the details"
            return Message(Error(0, reason), reply_to=message)
        if "oversize" in answer.fields:
            return Message(Error(0, over_the_limit(answer.fields["oversize"])), reply_to=message)
        (reply,), is_private = answer.messages, answer.fields["vouched"]
        if reply.has_error():
            log.error("The app answered with an error: %s", reply.error.reason)
            withheld = Error(reply.error.code, "the app failed; its own log says why")
            return Message(reply.error if is_private else withheld, reply_to=message)
        if not is_private:
            if (policy := self._policy()).demands_dp or max(policy.min_records, policy.min_people) > 1:
                raise RefusalError(_UNENFORCEABLE)
            if self._unprotected != job.run:
                self._ledger.note_unprotected(run=job.run, recipe=job.recipe)
                self._note("unprotected", run=job.run, recipe=job.recipe)
                self._unprotected = job.run
        elif (spent := records_of(reply.content, MetricRecord).get("metrics")) is not None:
            self._note("spent", run=job.run, recipe=job.recipe, epsilon=spent.get("epsilon"))
        return Message(reply.content, reply_to=message)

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

    def _start(self, job: Job, run_id: int) -> _Running:
        """The folder is read before and after the import, since it may be upgraded at any moment."""
        project = self._find(job, policy := self._policy())
        process = AppProcess(f"{__package__}.app_main", lambda line, is_printed: log.info("%s", line))
        self._running = running = _Running(job, project.folder, process)
        try:
            process.load(project, "clientapp")
            if self._find(job, policy) != project:
                raise InputError(f"{project.folder}: changed while it was being loaded.")
            self._note("app", run=job.run, recipe=job.recipe, folder=str(project.folder), code=process.sha256)
        except BaseException:
            process.kill()
            self._stop()
            raise
        log.info(
            "Joining a run of %s, from %s. Its code has the hash %s.",
            job.recipe,
            project.folder,
            process.sha256,
        )
        process.send(
            run_id=run_id,
            node=self._node,
            node_config=dict(self._node_config),
            run_config=project.config | job.settings,
            limit=framing.MAX_MESSAGE_BYTES,
        )
        return running

    def _stop(self) -> None:
        running, self._running = self._running, None
        if running:
            running.process.close(_EXIT_SECONDS)
