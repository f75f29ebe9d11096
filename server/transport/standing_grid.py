"""A grid that stays open from run to run."""

import logging
import math
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import grpc
from flwr.app import Message

from ...common.errors import InputError
from ...protocol import flower
from ...protocol.link.framing import DIAL_AGAIN
from ...protocol.link.link_pb2 import Goodbye
from ..federation.enrolment import Federation
from .grid import Traffic
from .grpc_grid import Abort, GrpcGrid
from .open_files import allow_connections

log = logging.getLogger(__name__)

# An agent renews its certificate only when it dials.
_LONGEST_STREAM_SECONDS = 86_400
_DIAL_AGAIN = Abort(grpc.StatusCode.UNAVAILABLE, DIAL_AGAIN)


class StandingGrid(GrpcGrid):
    """Each run gets it as if new. Between runs, connections go into the federation's audit log."""

    def __init__(self, federation: Federation, *, host: str, port: int) -> None:
        super().__init__(federation, host=host, port=port)
        self._asked: set[int] = set()
        self._before_asking: Callable[[], None] = _nothing

    @contextmanager
    def running(
        self, out: Path, *, watch: Callable[[], None], before_asking: Callable[[], None]
    ) -> Iterator["StandingGrid"]:
        """Lend the grid to one run, which is logged in `out`. The sites that it asks hear how it ends.

        Args:
            before_asking: Called before any messages are sent. Like `watch`, it raises to end the run.
        """
        end: Goodbye | Abort = _DIAL_AGAIN
        self.set_run(flower.Run.create_empty(secrets.randbits(63)))
        self.watch, self._before_asking = watch, before_asking
        try:
            self._await(self._begin_run(out))
            yield self
            self._flush()
            end = Goodbye(completed=True)
        except Exception:
            end = Goodbye(completed=False)
            raise
        finally:
            self.watch, self._before_asking, self.patience = _nothing, _nothing, math.inf
            self._await(self._end_run(end))
            self._write_log()

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        self._before_asking()
        messages = list(messages)
        self._asked.update(message.metadata.dst_node_id for message in messages)
        return super().push_messages(messages)

    def tend(self) -> None:
        """To be called again and again between runs."""
        self._await(self._end_old_streams())
        self._write_log()

    def suit_members(self) -> None:
        """Before a run: open the port anew if each site's share of the unread bytes is far from fitting."""
        if not self._window / 2 < self._fitting_window() < self._window * 2:
            log.info("The number of sites has changed much, so all of them will dial again.")
            self._await(self._stop(_DIAL_AGAIN))
            self.closing = False
            self._server = self._await(self._start())
        else:
            allow_connections(len(self._federation.sites()))

    def _last_word(self, *, completed: bool) -> Abort:
        """The run goes on after a restart, so not even an agent with `--once` is to leave."""
        return _DIAL_AGAIN

    def _tell_of_leaving(self, site: str) -> None:
        if self._audit_folder != self._federation.folder:
            super()._tell_of_leaving(site)
        elif not self.closing:
            log.info("%s disconnected.", site)

    def _write_log(self) -> None:
        """What a folder cannot take is given up, or it would fail every later run."""
        while True:
            try:
                return self._flush()
            except InputError as error:
                log.error("%s", error)
            refused = [folder for folder, _ in self._entries[:1]]
            while self._entries and self._entries[0][0] in refused:
                del self._entries[0]

    async def _begin_run(self, out: Path) -> None:
        self._audit_folder, self._asked = out, set()
        self.traffic = {stream.site: Traffic() for stream in self._streams.values()}
        for stream in self._streams.values():
            self._note("connected", stream.site, serial=stream.serial, address=stream.address)

    async def _end_run(self, end: Goodbye | Abort) -> None:
        with self._changed:
            self._unanswered.clear()
            self._replies.clear()
            self._streaming = {}
        for node in self._asked & self._streams.keys():
            self._send_away(node, end)
        self._audit_folder, self._asked = self._federation.folder, set()

    async def _end_old_streams(self) -> None:
        for node, stream in list(self._streams.items()):
            if time.monotonic() - stream.since > _LONGEST_STREAM_SECONDS:
                self._send_away(node, _DIAL_AGAIN)

    def _send_away(self, node: int, end: Goodbye | Abort) -> None:
        """The site is offline from this moment, so the next run cannot start with one that is leaving."""
        self._streams.pop(node).close(end)
        self._dismiss(node)


def _nothing() -> None:
    pass
