"""A `map` that uses all cores once the work has shown that it repays them."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import TypeVar

from ..tasks import Task, working
from . import budget
from .worker import Answer, Worker, ready

T = TypeVar("T")
R = TypeVar("R")

_BATCH_SECONDS = 0.05


def in_order(
    work: Callable[[T], R],
    items: Sequence[T],
    *,
    title: str = "",
    seconds: float = 0.0,
    parallel: bool = True,
    thread_safe: bool = False,
) -> Generator[R, None, None]:
    """Yield what `map(work, items)` would, with the same log, warnings and error.

    The first items are done here, and timed. If the rest is worth it and memory allows, it goes to forked
    workers. So `work` may be any function, but it must return all that it changes. An item that raises in a
    worker, whose result cannot be pickled, or whose worker dies, is done again here.

    Close the generator if you leave it early: that ends the workers.

    Args:
        title: What to show beside the count of items, if they take long.
        seconds: What one item is expected to take, if that is known before any has been timed.
        parallel: If not, all items are done here.
        thread_safe: Where there can be no workers, as on macOS, threads may call `work`.
    """
    spent, asked = 0.0, not parallel
    with working(title, total=len(items)) as task:
        for done, item in enumerate(items):
            left, pace = len(items) - done, spent / done if done else seconds
            if not asked and left > 1 and min(5 * max(spent, pace), left * pace) >= budget.WORTH_SECONDS:
                asked = True
                if (count := budget.affordable_workers(min(budget.usable_cores(), left))) > 1:
                    batch = max(1, min(int(_BATCH_SECONDS / max(pace, 1e-6)), left // (4 * count)))
                    yield from _in_workers(work, items[done:], count, batch, task)
                    return
                if thread_safe and (cores := budget.usable_cores()) > 1:
                    yield from _in_threads(work, items[done:], cores, task)
                    return
            began = time.perf_counter()
            with budget.one_thread():
                result = work(item)
            spent += time.perf_counter() - began
            task.advance()
            yield result


def _in_workers(
    work: Callable[[T], R], items: Sequence[T], count: int, batch: int, task: Task
) -> Iterator[R]:
    def do(place: int) -> R:
        with budget.one_thread():
            return work(items[place])

    batches = (range(start, min(start + batch, len(items))) for start in range(0, len(items), batch))
    busy: dict[Worker[int, R], range] = {}
    found: dict[int, Answer[R] | None] = {}

    def employ(worker: Worker[int, R]) -> None:
        if not worker.closed and (places := next(batches, None)):
            worker.ask(places)
            busy[worker] = places
        else:
            worker.close()

    with ExitStack() as stack:
        cores = max(1, budget.usable_cores() // count)
        with suppress(OSError):
            for _ in range(count):
                stack.callback((worker := Worker(do, cores=cores)).close)
                employ(worker)
        for place in range(len(items)):
            while place not in found and busy:
                for worker in ready(list(busy)):
                    answers = worker.answers()
                    found.update(zip(busy.pop(worker), answers, strict=True))
                    task.advance(sum(answer is not None for answer in answers))
                    employ(worker)
            if answer := found.pop(place, None):
                yield answer.take()
            else:
                result = do(place)
                task.advance()
                yield result


def _in_threads(work: Callable[[T], R], items: Sequence[T], count: int, task: Task) -> Iterator[R]:
    pool = ThreadPoolExecutor(count)
    try:
        with budget.one_thread():
            for result in pool.map(work, items):
                task.advance()
                yield result
    finally:
        pool.shutdown(cancel_futures=True)
