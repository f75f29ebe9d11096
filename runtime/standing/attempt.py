"""One try at a queued run. A restart of the server makes another."""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import UTC, datetime

from ...common import audit
from ...common.errors import RunError
from ...common.files import require_empty_folder
from ...common.progress import Progress
from ...server.description.cohort import CohortDescription
from ...server.federation.enrolment import Federation
from ...server.federation.run_queue import Entry, RunQueue
from ...server.results import Results
from ...server.run_folder import RunFolder
from ...server.transport.standing_grid import StandingGrid
from ..listening import require_sites
from ..plain_app import conduct_app
from ..recipe import FindRecipe
from ..study.orders import AnyOrder, AppOrder, DescribeOrder, read_order
from ..study.planning import plan

log = logging.getLogger(__name__)

# The server cannot tell a crash that a run has caused from a power cut, so it takes many in a row.
MOST_CRASHES = 10
_SECONDS_BETWEEN_COUNTS = 1.0


class CancelledError(RunError):
    """Someone has cancelled the run."""


class _SiteLostError(Exception):
    """A site that the run may be waiting for can no longer come."""


def check_order(order: AnyOrder, federation: Federation, get_recipe: FindRecipe) -> None:
    """Raise what can be known to be wrong with an order before its turn."""
    require_sites(order, federation)
    if isinstance(order, AppOrder):
        require_empty_folder(order.out)
    else:
        plan(order, get_recipe, invited=federation.sites(), progress=Progress()).check()


class Attempt:
    """Keeps the run's entry true at every moment, so that the next attempt knows where this one died.

    Args:
        watch: Called wherever the run can be stopped. It raises to stop it.
    """

    def __init__(
        self,
        entry: Entry,
        queue: RunQueue,
        federation: Federation,
        grid: StandingGrid,
        get_recipe: FindRecipe,
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        self._entry, self._queue, self._federation = entry, queue, federation
        self._grid, self._get_recipe, self._server_watch = grid, get_recipe, watch
        self._again, self._has_asked = entry.started is not None, False
        self._invited: list[str] = []
        self._counted = 0.0

    def conduct(self, progress: Progress) -> Results | CohortDescription | None:
        """Conduct the run, or what is left of it. An app has no outcome, nor has a run that had ended."""
        order = read_order(self._entry.order)
        if self._again and isinstance(order, AppOrder | DescribeOrder) and _has_finished(order):
            log.info("This run is already complete. See %s.", order.out)
            return None
        if self._again:
            self._require_repeatable(order)
        else:
            check_order(order, self._federation, self._get_recipe)
        self._take_up()
        for warning in self._federation.warnings():
            log.warning("%s", warning)
        while True:
            try:
                return self._conduct(order, progress)
            except _SiteLostError as lost:
                log.warning("%s can no longer connect, so the run counts its sites again.", lost)
                self._again = True

    def _require_repeatable(self, order: AnyOrder) -> None:
        if not self._entry.asked:
            return
        if isinstance(order, AppOrder):
            raise RunError(
                f"The server stopped in the middle of this run, and a plain Flower app cannot be resumed. "
                f"What it has written is in {order.out}. Give the command again with a new --out."
            )
        if isinstance(order, DescribeOrder) and order.settings.get("epsilon") is not None:
            raise RunError(
                "The server stopped in the middle of this run. To describe the sites again costs them more "
                "of their privacy budgets, so it is left to you: give the command again with a new --out."
            )

    def _take_up(self) -> None:
        entry = self._entry
        stored = sum(1 for _ in (entry.out / "checkpoints").rglob("*.npz"))
        crashed = entry.state == "running" and entry.at_work
        crashes = 0 if stored > entry.stored else entry.crashes + crashed
        if crashes >= MOST_CRASHES and not RunFolder(entry.out).is_finished:
            raise RunError(
                f"The server has died {crashes} times in a row in this run, with nothing new stored, so the "
                "run is given up. See the server's log, and whether the machine has the memory for it."
                + " To try once more, give the same command with --resume."
                * (entry.kind in ("train", "validate"))
            )
        started = entry.started or datetime.now(UTC)
        self._note(state="running", started=started, stored=stored, crashes=crashes, at_work=True)
        if self._again:
            log.info("Run %d was interrupted, and is taken up again.", entry.number)

    def _conduct(self, order: AnyOrder, progress: Progress) -> Results | CohortDescription | None:
        self._require_wanted()
        require_sites(order, self._federation)
        self._invited = invited = self._federation.sites()

        def open_grid() -> AbstractContextManager[StandingGrid]:
            return self._grid.running(order.out, watch=self._watch, before_asking=self._before_asking)

        if not isinstance(order, AppOrder):
            planned = plan(order, self._get_recipe, invited=invited, progress=progress, again=self._again)
            return planned.conduct(open_grid)
        if self._again:
            # The app had asked no site anything, so its folder holds only the start of a log.
            audit.move(order.out, self._federation.folder)
        conduct_app(
            open_grid,
            order.app,
            order.settings,
            out=order.out,
            invited=invited,
            min_sites=order.min_sites,
            progress=progress,
        )
        return None

    def _watch(self) -> None:
        self._require_wanted()
        if self._has_asked:
            return
        if self._entry.at_work:
            self._note(at_work=False)
        if time.monotonic() - self._counted >= _SECONDS_BETWEEN_COUNTS:
            self._counted = time.monotonic()
            if lost := set(self._invited) - set(self._federation.sites()):
                raise _SiteLostError(min(lost))

    def _before_asking(self) -> None:
        self._require_wanted()
        if not self._has_asked:
            self._note(asked=True, at_work=True)
            self._has_asked = True

    def _require_wanted(self) -> None:
        self._server_watch()
        if self._queue.is_to_stop(self._entry.number) or not self._entry.is_open:
            raise CancelledError(f"Run {self._entry.number} was cancelled.")

    def _note(self, **fields: object) -> None:
        self._entry = self._queue.change(self._entry.number, **fields)


def _has_finished(order: AppOrder | DescribeOrder) -> bool:
    if isinstance(order, DescribeOrder):
        return RunFolder(order.out).is_finished
    path = order.out / audit.FILE
    return path.exists() and any(own["event"] == "finished" for own in audit.verified(path))
