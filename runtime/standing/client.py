"""Hand an order to the standing server, and wait for its run."""

import logging
import time

from ...common.errors import InputError, RunError
from ...common.progress import Progress
from ...server.federation.enrolment import Federation
from ...server.federation.run_queue import Entry, RunQueue
from ..recipe import FindRecipe
from ..study.orders import AnyOrder, stored_order
from .attempt import check_order
from .feed import FeedReader

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_SECONDS_BETWEEN_LOOKS = 0.5


def hand_over(order: AnyOrder, federation: Federation, get_recipe: FindRecipe) -> Entry:
    """Queue an order that is in order. One with `resume` joins the same order, if that is in the queue."""
    queue, stored = RunQueue(federation.folder), stored_order(order)
    if (entry := queue.writing_to(order.out)) is None:
        check_order(order, federation, get_recipe)
        entry, is_new = queue.add(stored)
        if is_new:
            log.info("The federation's server has taken this as run %d.", entry.number)
            return entry
    changed = [
        name
        for name, value in stored.items()
        if value and name not in ("out", "resume") and value != entry.order.get(name)
    ]
    if changed or not order.resume:
        raise InputError(
            f"{order.out}: is the folder of run {entry.number} ({entry.title}), which is {entry.state}"
            f"{' on other terms' * order.resume}. Choose another --out. {_ways(queue, entry.number)}"
        )
    log.info("This is run %d, which is already in the federation's queue.", entry.number)
    return entry


def follow(queue: RunQueue, number: int, progress: Progress) -> str:
    """Show a run until it ends, and return the server's summary of it, if there is one.

    Raises:
        VitalfedError: The one with which the run ended.
    """
    feed, said, looked = FeedReader(queue.feed(number), progress), None, 0.0
    try:
        # The feed is whole before the entry ends, so the entry is read first.
        while (entry := queue.get(number)).is_open:
            feed.catch_up()
            if time.monotonic() - looked >= _SECONDS_BETWEEN_LOOKS:
                looked, hindrance = time.monotonic(), _hindrance(queue, number)
                if hindrance and hindrance != said:
                    progress.part("")
                    progress.stage(hindrance[0])
                    log.info("%s", hindrance[1])
                said = hindrance
            time.sleep(_POLL_SECONDS)
    except KeyboardInterrupt:
        log.warning("Run %d has not been stopped. %s", number, _ways(queue, number))
        raise
    feed.catch_up()
    if entry.code:
        raise (InputError if entry.code == InputError.exit_code else RunError)(entry.error)
    return feed.summary


def _hindrance(queue: RunQueue, number: int) -> tuple[str, str] | None:
    """What keeps the run from going on, if anything: in a few words, and in full."""
    if not queue.is_served():
        return "Waiting for the server", (
            f"The server has stopped. Run {number} stays in the queue, and goes on when "
            f"{queue.command('server')} is up again. To do it alone, first cancel it with "
            f"{queue.command('queue', f'--cancel {number}')}."
        )
    if not (ahead := [own for own in queue.open_entries() if own.number < number]):
        return None
    first, more = ahead[0], f", and {len(ahead) - 1} more" * (len(ahead) > 1)
    return (
        "Waiting in the queue",
        f"Run {number} is behind run {first.number} ({first.title}, {first.out}){more}.",
    )


def _ways(queue: RunQueue, number: int) -> str:
    shows, cancels = (queue.command("queue", f"--{verb} {number}") for verb in ("follow", "cancel"))
    return f"{shows} shows it, and {cancels} cancels it."
