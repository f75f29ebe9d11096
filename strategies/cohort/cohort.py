"""The sites of one run, as a method sees them."""

import logging
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from typing import Any, TypeVar

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from ...common.cells import printable
from ...common.errors import BudgetError, PayloadError
from ...protocol import flower
from ...protocol.payloads import R, Request
from ...protocol.run_settings import JOB_KEY, Job
from .quorum import LATE, OFFLINE, Attendance

log = logging.getLogger(__name__)

T = TypeVar("T")
# A message's type and content, for each site that is to get one.
Letters = Mapping[str, tuple[str, RecordDict]]
Faults = dict[str, str]

# Stands in for a site's name where only the sum over all sites is known. No site can have it.
ALL_SITES = ""

_MAX_REASON = 300


class Cohort(Grid):
    """A view of any Flower grid that holds only a run's members, so Flower's strategies work on it.

    It attaches the job to each request, checks each reply, and orders replies by site name, which
    makes sums the same whichever site answers first.

    Args:
        members: Site names by node id.
        timeout: Seconds to wait for replies.

    Attributes:
        attendance: By default, all members must answer.
        sizes: How many records each site has said it has. No reply may claim more.
        detailed_tallies: Whether all the sites have said that they can send them.
    """

    def __init__(self, grid: Grid, job: Job, members: Mapping[int, str], *, timeout: float) -> None:
        self.members = dict(sorted(members.items(), key=lambda member: member[1]))
        self.attendance = Attendance(len(members), len(members), approval_wait=timeout)
        self.sizes: dict[str, int] = {}
        self.detailed_tallies = False
        self._grid = grid
        self.job = job
        self._timeout = timeout

    def __len__(self) -> int:
        return len(self.members)

    def only(self, sites: Iterable[str], *, job: Job | None = None) -> "Cohort":
        """The cohort of some of the members, with the same job or another."""
        part, wanted = copy(self), set(sites)
        part.members = {node: name for node, name in self.members.items() if name in wanted}
        part.job = job or self.job
        return part

    def ask(self, request: Request[R]) -> dict[str, R]:
        """Put one request to every member. Those with no proper answer are dropped, down to the quorum."""
        return self._collect(self._to_all(request), lambda site, reply: self._read(request, site, reply))

    def ask_each(self, requests: Mapping[str, Request[R]]) -> dict[str, R]:
        """The same, with a request of its own for each of some sites."""
        return self._collect(_letters(requests), lambda site, reply: self._read(requests[site], site, reply))

    def fold(self, request: Request[R], add: Callable[[R], None]) -> None:
        """The same as `ask`, but each answer goes to `add` as it comes, in any order, and is not kept."""
        self._collect(self._to_all(request), lambda site, reply: add(self._read(request, site, reply)))

    def try_ask(self, request: Request[R]) -> tuple[dict[str, R], Faults]:
        """Put one request to every member, once; return the answers, and why the others have none."""
        return self._exchange(self._to_all(request), lambda site, reply: self._read(request, site, reply))

    def try_ask_each(self, requests: Mapping[str, Request[R]]) -> tuple[dict[str, R], Faults]:
        """The same, with a request of its own for each of some sites."""
        return self._exchange(_letters(requests), lambda site, reply: self._read(requests[site], site, reply))

    def try_ask_for(
        self, request: Request[Any], kind: type[R], records: Mapping[str, ConfigRecord]
    ) -> tuple[dict[str, R], Faults]:
        """The same as `try_ask`, with more records, which make the sites give another kind of reply."""
        return self._exchange(self._to_all(request, records), lambda site, reply: kind.read(reply.content))

    def _to_all(self, request: Request[Any], records: Mapping[str, ConfigRecord] | None = None) -> Letters:
        content = RecordDict({**request.content(), **(records or {})})
        return dict.fromkeys(self.members.values(), (request.message_type, content))

    def _read(self, request: Request[R], site: str, reply: Message) -> R:
        answer = request.answer(reply.content)
        if site in self.sizes:
            request.check_size(answer, self.sizes[site])
        return answer

    def _collect(self, letters: Letters, read: Callable[[str, Message], T]) -> dict[str, T]:
        answers: dict[str, T] = {}
        open_letters = dict(letters)

        def attempt() -> Faults:
            nonlocal open_letters
            found, faults = self._exchange(open_letters, read)
            answers.update(found)
            open_letters = {site: letters[site] for site in faults}
            self.attendance.absent |= faults
            self.attendance.require(letters, faults)
            return faults

        self.attendance.note(letters, self.attendance.insist(attempt))
        return dict(sorted(answers.items()))

    def _exchange(self, letters: Letters, read: Callable[[str, Message], T]) -> tuple[dict[str, T], Faults]:
        """A site that was missing before, and is still offline, is not waited for again."""
        nodes = {site: node for node, site in self.members.items() if site in letters}
        gone = self._offline() & self.attendance.absent.keys() if self.attendance.absent else set()
        messages = [
            Message(letters[site][1], node, letters[site][0], ttl=self._timeout)
            for site, node in nodes.items()
            if site not in gone
        ]
        answers, faults, silent = {}, {}, dict(self.members)
        for reply in self._stream(messages):
            if (site := silent.pop(reply.metadata.src_node_id, ALL_SITES)) not in letters:
                continue
            if not reply.has_error():
                try:
                    answers[site] = read(site, reply)
                except PayloadError as error:
                    faults[site] = f"its reply cannot be used: {error}"
            elif reply.error.code != BudgetError.code or not self.job.private:
                faults[site] = reason_of(reply)
            elif site not in self.attendance.spent:
                self.attendance.spent[site] = reason_of(reply)
                log.warning("The run carries on without %s: %s.", site, reason_of(reply))
            del reply
        if missing := nodes.keys() & silent.values():
            offline = self._offline() | gone
            faults |= {site: OFFLINE if site in offline else LATE for site in missing}
            faults |= self._barred(missing & offline)
        return dict(sorted(answers.items())), dict(sorted(faults.items()))

    def _stream(self, messages: list[Message]) -> Iterable[Message]:
        """Flower's grids give all replies at once; ours can give each as it comes."""
        receive = getattr(self._grid, "stream", self._grid.send_and_receive)
        return receive(self._with_job(messages), timeout=self._timeout) if messages else []

    def _barred(self, sites: set[str]) -> Faults:
        """Our grids can tell a site that has been revoked from one that may be back."""
        return barred(sites) if sites and (barred := getattr(self._grid, "barred", None)) else {}

    def _offline(self) -> set[str]:
        online = set(self._grid.get_node_ids())
        return {site for node, site in self.members.items() if node not in online}

    def _with_job(self, messages: Iterable[Message]) -> list[Message]:
        return _with_records(messages, {JOB_KEY: ConfigRecord({"json": self.job.model_dump_json()})})

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        messages = self._with_job(messages)
        return self._grid.send_and_receive(messages, timeout=timeout or self._timeout) if messages else []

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


class PlainCohort(Cohort):
    """All the nodes of a plain Flower app, of which one is a quorum. `records` go in place of a job."""

    def __init__(self, grid: Grid, records: Mapping[str, Any], *, timeout: float) -> None:
        members = {node: f"node {node}" for node in grid.get_node_ids()}
        super().__init__(grid, Job(recipe="", settings={}), members, timeout=timeout)
        self.attendance.quorum, self._records = 1, records

    def _with_job(self, messages: Iterable[Message]) -> list[Message]:
        return _with_records(messages, self._records)


def _letters(requests: Mapping[str, Request[Any]]) -> Letters:
    return {site: (request.message_type, request.content()) for site, request in requests.items()}


def reason_of(reply: Message) -> str:
    """Why a reply is an error, as one short line that is safe to show."""
    if reply.error.code == flower.NODE_UNAVAILABLE:
        return OFFLINE
    return printable((reply.error.reason or "it gave no reason")[:_MAX_REASON])


def _with_records(messages: Iterable[Message], records: Mapping[str, Any]) -> list[Message]:
    """Add the records that the messages lack. Messages that shared their content still do."""
    messages = list(messages)
    contents = {id(message.content): message.content for message in messages}
    extended = {key: RecordDict({**records, **content}) for key, content in contents.items()}
    for message in messages:
        message.content = extended[id(message.content)]
    return messages
