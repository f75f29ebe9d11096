"""The sites of one run, as a method sees them."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from ..common import flower
from ..common.errors import BudgetError, PayloadError, RunError
from ..common.payloads import R, Request
from ..common.run_settings import JOB_KEY, Job

log = logging.getLogger(__name__)

# Stands in for a site's name where only the sum over all sites is known. No site can have it.
ALL_SITES = ""

_MAX_REASON = 300


@dataclass
class Absences:
    """Sites that dropped out of the `last` secure sum and of any `ever`, and why."""

    last: dict[str, str] = field(default_factory=dict)
    ever: dict[str, str] = field(default_factory=dict)


class Cohort(Grid):
    """A view of any Flower grid that holds only a run's members, so Flower's strategies work on it.

    It attaches the job to each request, checks each reply, and orders replies by site name, which
    makes sums the same whichever site answers first.

    Args:
        members: Site names by node id.
        timeout: Seconds to wait for replies.

    Attributes:
        spent: Sites that have declined something for lack of privacy budget, and what they said. That
            is no fault: they are simply missing from the answers.
    """

    def __init__(self, grid: Grid, job: Job, members: Mapping[int, str], *, timeout: float) -> None:
        self.members = dict(sorted(members.items(), key=lambda member: member[1]))
        self.spent: dict[str, str] = {}
        self.absences = Absences()
        self._grid = grid
        self.job = job
        self._timeout = timeout

    def __len__(self) -> int:
        return len(self.members)

    def only(self, sites: Iterable[str], *, job: Job | None = None) -> "Cohort":
        """The cohort of some of the members, with the same job or another."""
        wanted = set(sites)
        members = {node: name for node, name in self.members.items() if name in wanted}
        part = Cohort(self._grid, job or self.job, members, timeout=self._timeout)
        part.spent, part.absences = self.spent, self.absences
        return part

    def online(self) -> "Cohort":
        """The cohort of the members that are connected now."""
        return self.only(self.members[node] for node in self._grid.get_node_ids() if node in self.members)

    def ask(self, request: Request[R]) -> dict[str, R]:
        """Put one request to every member, and fail if one does not answer it properly."""
        answers, faults = self.try_ask(request)
        fail_on(faults)
        return answers

    def try_ask(self, request: Request[R]) -> tuple[dict[str, R], dict[str, str]]:
        """Put one request to every member; return the answers, and why the others have none."""
        content = request.content()
        messages = [Message(content, node, request.message_type) for node in self.members]
        return _answers(*self._exchange(messages, lambda site, reply: request.answer(reply)))

    def try_ask_each(self, requests: Mapping[str, Request[R]]) -> tuple[dict[str, R], dict[str, str]]:
        """The same, with a request of its own for each of some sites."""
        messages = [
            Message(requests[site].content(), node, requests[site].message_type)
            for node, site in self.members.items()
            if site in requests
        ]
        return _answers(*self._exchange(messages, lambda site, reply: requests[site].answer(reply)))

    def try_ask_for(
        self, request: Request[Any], kind: type[R], records: Mapping[str, ConfigRecord]
    ) -> tuple[dict[str, R], dict[str, str]]:
        """The same as `try_ask`, with more records, which make the sites give another kind of reply."""
        content = RecordDict({**request.content(), **records})
        messages = [Message(content, node, request.message_type) for node in self.members]
        return _answers(*self._exchange(messages, lambda site, reply: kind.read(reply)))

    def relay(self, messages: Iterable[Message], request: Request[R]) -> list[tuple[Message, R]]:
        """Send the messages that a Flower strategy made; each reply must be one that fits `request`.

        Records of the request that the strategy knows nothing of are added to its messages.
        """
        messages = _with_records(messages, request.content())
        answers, faults = self._exchange(messages, lambda site, reply: request.answer(reply))
        fail_on(faults)
        return list(answers.values())

    def _exchange(
        self, messages: list[Message], read: Callable[[str, RecordDict], R]
    ) -> tuple[dict[str, tuple[Message, R]], dict[str, str]]:
        replies = {reply.metadata.src_node_id: reply for reply in self.send_and_receive(messages)}
        asked = {message.metadata.dst_node_id for message in messages}
        answers, faults = {}, {}
        for node, site in self.members.items():
            if node not in asked:
                continue
            if (reply := replies.get(node)) is None:
                faults[site] = (
                    f"no reply in {self._timeout:g} s (the setting round_timeout), or it went offline"
                )
            elif reply.has_error():
                reason = (reply.error.reason or "it gave no reason")[:_MAX_REASON]
                reason = "".join(char if char.isprintable() else " " for char in reason)
                if reply.error.code != BudgetError.code or not self.job.private:
                    faults[site] = reason
                elif site not in self.spent:
                    self.spent[site] = reason
                    log.warning("The run carries on without %s: %s.", site, reason)
            else:
                try:
                    answers[site] = reply, read(site, reply.content)
                except PayloadError as error:
                    faults[site] = f"its reply cannot be used: {error}"
        return answers, faults

    def _with_job(self, messages: Iterable[Message]) -> list[Message]:
        return _with_records(messages, {JOB_KEY: ConfigRecord({"json": self.job.model_dump_json()})})

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self._grid.send_and_receive(self._with_job(messages), timeout=timeout or self._timeout)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(self._with_job(messages))

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def get_node_ids(self) -> list[int]:
        return list(self.members)

    def create_message(self, *args: Any, **options: Any) -> Message:
        return self._grid.create_message(*args, **options)

    def set_run(self, run: flower.Run) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> flower.Run:
        return self._grid.run


def _answers(
    replies: dict[str, tuple[Message, R]], faults: dict[str, str]
) -> tuple[dict[str, R], dict[str, str]]:
    return {site: answer for site, (_, answer) in replies.items()}, faults


def _with_records(messages: Iterable[Message], records: Mapping[str, Any]) -> list[Message]:
    """Add the records that the messages lack. Messages that shared their content still do."""
    messages = list(messages)
    contents = {id(message.content): message.content for message in messages}
    extended = {key: RecordDict({**records, **content}) for key, content in contents.items()}
    for message in messages:
        message.content = extended[id(message.content)]
    return messages


def fail_on(faults: Mapping[str, str], heading: str = "The run cannot go on.") -> None:
    """Raise a `RunError` that lists the faults, if there are any, with like ones on one line."""
    sites: dict[str, list[str]] = {}
    for site, reason in faults.items():
        sites.setdefault(reason.rstrip("."), []).append(site)
    lines = [
        f"  {', '.join(names[:5])}{f' and {len(names) - 5} more' if len(names) > 5 else ''}: {reason}."
        for reason, names in sites.items()
    ]
    if lines:
        raise RunError("\n".join([heading, *lines]))
