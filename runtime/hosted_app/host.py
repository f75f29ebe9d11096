"""The coordinator's side of a `ServerApp`'s process. All of it happens in the run's own thread."""

import logging
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from flwr.app import Message

from ...common.errors import BudgetError, InputError, RunError
from ...protocol.app_process.channel import Packet
from ...protocol.app_process.process import AppProcess, EndedError
from ...protocol.flower_project import Config, FlowerProject
from ...server.transport.grid import OversizeError, ResidentGrid
from ...strategies.cohort.cohort import Cohort, reason_of
from ...strategies.cohort.quorum import OFFLINE
from .failures import Failures

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.005
_WATCH_SECONDS = 0.5
_EXIT_SECONDS = 60.0
_FAILED_EXIT_SECONDS = 2.0
_NODE = re.compile(r"(?:node )?(?<![\d.])(\d{19})(?!\d)")
_FLOWER_WAITS = re.compile(r"Waiting for nodes to connect: (\d+) connected \(minimum required: (\d+)\)")


@dataclass
class _Exchange:
    """The messages of one call.

    Attributes:
        asked: For each message's id, its site and its type.
        open: The ids that have no reply yet.
        caller: The number of the call that waits for all the replies, if one does.
        hopeful: When a site that has yet to answer was last online.
    """

    asked: dict[str, tuple[str, str]]
    open: set[str]
    caller: int | None
    deadline: float
    hopeful: float = field(default_factory=time.monotonic)
    good: set[str] = field(default_factory=set)
    faults: dict[str, str] = field(default_factory=dict)
    spent: bool = False


class Host:
    """Starts the process and has it load the app. `close` ends it.

    Args:
        printed: Takes the lines that the app prints. By default they go to the log, as its others do.
    """

    def __init__(self, project: FlowerProject, printed: Callable[[str], None] | None = None) -> None:
        self._project, self._printed = project, printed
        self._names: dict[int, str] = {}
        self._exchanges: list[_Exchange] = []
        self._replies: dict[str, Message] = {}
        self._stuck: InputError | None = None
        self._process = AppProcess(f"{__package__}.app_main", self._show)
        try:
            self._process.load(project, "serverapp")
        except BaseException:
            self.close()
            raise
        self.sha256 = self._process.sha256

    def close(self) -> None:
        """End the process, if it still runs."""
        self._process.close()

    def run(self, grid: ResidentGrid, cohort: Cohort, config: Config, *, out: Path, timeout: float) -> None:
        """Serve the app until it ends.

        Args:
            timeout: Seconds to wait for replies where the app names none.

        Raises:
            RunError: The app failed, or the sites did.
            InputError: It sends more than a link carries, or needs more sites than the run has.
        """
        self._grid, self._cohort, self._timeout = grid, cohort, timeout
        self._names, self._failures = cohort.members, Failures(len(cohort))
        self._process.send(
            run_id=grid.run.run_id,
            nodes=cohort.get_node_ids(),
            run_config=config,
            out=str(out),
            limit=grid.message_limit,
        )
        try:
            failure = self._serve()
        except EndedError as error:
            failure = f"ended early: {error}"
        finally:
            for exchange in self._exchanges:
                grid.withdraw(exchange.open)
        for exchange in self._exchanges:
            self._note(exchange)
        verdict = self._failures.verdict()
        if failure:
            cause = f"\n{verdict}" if verdict else ""
            raise RunError(
                f"{self._project.folder}: its ServerApp {self._named(failure).rstrip('.')}.{cause}"
            )
        if verdict:
            raise verdict

    def _serve(self) -> str | None:
        """How the app failed, if it did."""
        polled = watched = time.monotonic()
        while not self._stuck:
            packet = self._process.receive(_POLL_SECONDS if self._exchanges else _WATCH_SECONDS)
            if (now := time.monotonic()) >= watched + _WATCH_SECONDS:
                watched = now
                self._grid.watch()
            if now >= polled + _POLL_SECONDS:
                polled = now
                self._collect()
            if packet and packet.fields["call"] == "end":
                self._process.close(_FAILED_EXIT_SECONDS if packet.fields["failure"] else _EXIT_SECONDS)
                if trace := packet.fields["trace"]:
                    log.error("The app's own code failed.\n%s", self._named(trace.rstrip()))
                return str(packet.fields["failure"] or "") or None
            if packet:
                self._take(packet)
            del packet
        raise self._stuck

    def _take(self, packet: Packet) -> None:
        fields, messages = packet.fields, packet.messages
        if fields["call"] == "oversize":
            raise OversizeError(fields["size"], self._grid.message_limit)
        if fields["call"] == "pull":
            self._process.send(self._hand_over(fields["ids"]), number=fields["number"], ids=[])
            return
        if strange := {own.metadata.dst_node_id for own in messages} - self._names.keys():
            raise RunError(
                f"{self._project.folder}: its ServerApp wrote to node {min(strange)}, which is no site of "
                "this run. Take node ids from grid.get_node_ids()."
            )
        ids = list(self._cohort.push_messages(messages))
        heads = ((self._names[own.metadata.dst_node_id], own.metadata.message_type) for own in messages)
        waits = fields["call"] == "ask"
        deadline = time.monotonic() + (fields["timeout"] or self._timeout) if waits else math.inf
        asked = dict(zip(ids, heads, strict=True))
        self._exchanges.append(_Exchange(asked, set(ids), fields["number"] if waits else None, deadline))
        if not waits:
            self._process.send(number=fields["number"], ids=ids)

    def _collect(self) -> None:
        """Fetch the replies that have come, and end the exchanges that wait no longer."""
        owners = {key: exchange for exchange in self._exchanges for key in exchange.open}
        for reply in self._grid.pull_messages(owners):
            exchange = owners[key := reply.metadata.reply_to_message_id]
            exchange.open.remove(key)
            self._replies[key], site = reply, exchange.asked[key][0]
            if reply.has_error():
                exchange.faults[site] = reason_of(reply).rstrip(".")
                exchange.spent |= reply.error.code == BudgetError.code
            else:
                exchange.good.add(site)
        online, now = self._grid.online(), time.monotonic()
        for exchange in list(self._exchanges):
            silent = {exchange.asked[key][0] for key in exchange.open}
            if exchange.caller is None or silent & online:
                exchange.hopeful = now
            barred = self._grid.barred(silent) if exchange.hopeful < now else {}
            is_patient = now < exchange.deadline and now - exchange.hopeful <= self._grid.patience
            if silent - barred.keys() and is_patient:
                continue
            exchange.faults |= {
                site: "it did not reply in time" if site in online else OFFLINE for site in silent
            } | barred
            self._grid.withdraw(exchange.open)
            self._exchanges.remove(exchange)
            self._note(exchange)
            if exchange.caller is not None:
                ids = list(exchange.asked)
                self._process.send(self._hand_over(ids), number=exchange.caller, ids=ids)

    def _note(self, exchange: _Exchange) -> None:
        kind = ", ".join(sorted({kind for _, kind in exchange.asked.values()}))
        self._failures.note(kind, exchange.good, exchange.faults, spent=exchange.spent)

    def _hand_over(self, ids: list[str]) -> list[Message]:
        return [self._replies.pop(key) for key in ids if key in self._replies]

    def _named(self, text: str) -> str:
        return _NODE.sub(lambda match: self._names.get(int(match[1]), match[0]), text)

    def _show(self, line: str, is_printed: bool) -> None:
        if is_printed and self._printed:
            self._printed(self._named(line))
        else:
            log.info("%s", self._named(line))
        # A run's sites are fixed when it begins, so Flower would wait for ever.
        if waits := _FLOWER_WAITS.search(line):
            self._stuck = InputError(
                f"{self._project.folder}: its ServerApp needs {waits[2]} sites, and the run has {waits[1]}. "
                f"Invite enough, and wait for them with --min-sites {waits[2]}."
            )
