"""The standing server: it takes the queue's runs one at a time, and outlasts whatever they do."""

import gc
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from types import FrameType

from ...common.errors import InputError, RunError, VitalfedError
from ...common.progress import Progress
from ...protocol.link.framing import join_address
from ...reports.live.server import serving
from ...reports.live.standing import ListedRun, LiveFederation
from ...server.description.cohort import CohortDescription
from ...server.federation.enrolment import Federation
from ...server.federation.run_queue import Entry, RunQueue, State
from ...server.transport.allocator import return_small_blocks
from ...server.transport.grpc_grid import PortError
from ...server.transport.standing_grid import StandingGrid
from ..listening import listen_address
from ..recipe import FindRecipe
from ..study.conduct import ServerStop
from .attempt import Attempt
from .feed import Feed

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_RETRY_SECONDS = 5.0
_SECONDS_BETWEEN_WARNINGS = 86_400
_RUNS_LISTED = 1000


@dataclass(frozen=True)
class Display:
    """How the server's own terminal shows a run.

    Attributes:
        cohort_text: The summary of a description, given its folder.
    """

    progress: Callable[[], Progress]
    cohort_text: Callable[[CohortDescription, Path], str]


def stand(
    federation: Federation, get_recipe: FindRecipe, display: Display, *, listen: str | None, live: str | None
) -> None:
    """Serve the federation until a signal says to stop.

    Raises:
        InputError: It cannot start, and trying again will not help.
        RunError: Its port cannot be had just now.
    """
    queue, (host, port) = RunQueue(federation.folder), listen_address(federation, listen)
    try:
        with ExitStack() as stack:
            heed_stop = stack.enter_context(_stopping_once())
            stack.enter_context(queue.serving())
            for warning in federation.warnings():
                log.warning("%s", warning)
            grid = stack.enter_context(StandingGrid(federation, host=host, port=port))
            addresses, page = {"listen": join_address(host, grid.port)}, None
            log.info("Listening on %s.", addresses["listen"])
            if live != "off":
                page = LiveFederation(federation, online=grid.online, runs=lambda: _listed(queue))
                addresses["live"] = stack.enter_context(serving(page, live))
                log.info("Live page: %s", addresses["live"])
            queue.announce(**addresses)
            log.info("Ready for runs: give %s.", queue.command("server", "RECIPE --out RUN"))
            _Server(federation, queue, grid, page, get_recipe, display, heed_stop).serve()
    except PortError as error:
        raise RunError(str(error)) from error


@dataclass
class _Server:
    federation: Federation
    queue: RunQueue
    grid: StandingGrid
    page: LiveFederation | None
    get_recipe: FindRecipe
    display: Display
    heed_stop: Callable[[], None]

    def serve(self) -> None:
        warned = time.monotonic()
        while True:
            self.heed_stop()
            try:
                self.grid.tend()
                if waiting := self.queue.open_entries():
                    self.grid.suit_members()
                    self._take(waiting[0])
                    gc.collect()
                    return_small_blocks()
                    continue
                if time.monotonic() - warned >= _SECONDS_BETWEEN_WARNINGS:
                    warned = time.monotonic()
                    for warning in self.federation.warnings():
                        log.warning("%s", warning)
                time.sleep(_POLL_SECONDS)
            except PortError:
                raise
            except (InputError, OSError) as error:
                log.error("%s", error)
                time.sleep(_RETRY_SECONDS)
            except Exception:
                log.exception("The server has met a fault in the program, and goes on.")
                time.sleep(_RETRY_SECONDS)

    def _take(self, entry: Entry) -> None:
        number = entry.number
        log.info("Run %d: %s, into %s.", number, entry.title, entry.out)
        try:
            code, cause = self._conduct(entry)
        except KeyboardInterrupt:
            with suppress(InputError):
                self.queue.change(number, state="queued")
            log.info("Run %d stays in the queue, for when this server is started again.", number)
            raise
        state: State = "done" if not code else "cancelled" if self.queue.is_to_stop(number) else "failed"
        # To go on with the entry still open would be to do the run again.
        while True:
            try:
                state = self.queue.end(number, state, code, cause).state
                break
            except InputError as error:
                log.error("%s", error)
                time.sleep(_RETRY_SECONDS)
        if state == "failed":
            log.warning("Run %d has failed: %s", number, cause)
        else:
            log.info("Run %d is %s.", number, state)

    def _conduct(self, entry: Entry) -> tuple[int, str]:
        """The exit code and the error with which the command would have ended, had it worked alone."""
        feed = Feed(self.queue.feed(entry.number), self.display.progress())
        attempt = Attempt(entry, self.queue, self.federation, self.grid, self.get_recipe, self.heed_stop)
        with feed.with_log():
            try:
                with self._shown(feed, entry) as progress:
                    outcome = attempt.conduct(progress)
                if isinstance(outcome, CohortDescription):
                    feed.add("summary", text=self.display.cohort_text(outcome, entry.out))
            except VitalfedError as error:
                return error.exit_code, str(error)
            except (Exception, SystemExit) as error:
                log.exception("The run has met a fault in the program.")
                return 1, f"The run failed with {type(error).__name__}. The server's log has the details."
        return 0, ""

    def _shown(self, progress: Progress, entry: Entry) -> AbstractContextManager[Progress]:
        if self.page is None:
            return nullcontext(progress)
        private = entry.order["settings"].get("epsilon") is not None
        return self.page.watching(progress, recipe=entry.recipe, private=private)


def _listed(queue: RunQueue) -> list[ListedRun]:
    return [
        ListedRun(own.number, own.title, own.out, own.state, own.error, own.queued, own.started, own.ended)
        for own in queue.latest(_RUNS_LISTED)
    ]


@contextmanager
def _stopping_once() -> Iterator[Callable[[], None]]:
    """Raise `ServerStop` at a signal. A later one ends the process at once, which is a kill like any other.

    Python ignores what is raised within a finaliser, so this gives a function that raises it again.
    """
    signals: list[float] = []

    def heed() -> None:
        if signals:
            raise ServerStop

    def stop(number: int, frame: FrameType | None) -> None:
        signals.append(time.monotonic())
        if len(signals) == 1:
            heed()
        # One request can arrive twice: for the process, and for its group.
        if signals[-1] - signals[0] > 1:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def unraisable(fault: "sys.UnraisableHookArgs") -> None:
        if fault.exc_type is not ServerStop:
            tell(fault)

    tell, sys.unraisablehook = sys.unraisablehook, unraisable
    earlier = {own: signal.getsignal(own) for own in (signal.SIGINT, signal.SIGTERM)}
    for own, handler in earlier.items():
        if handler is not signal.SIG_IGN:
            signal.signal(own, stop)
    try:
        yield heed
    finally:
        sys.unraisablehook = tell
        for own, handler in earlier.items():
            signal.signal(own, handler)
