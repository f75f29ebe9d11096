"""What the benchmarks share: their seeds, their worker processes, and how a figure is printed."""

import gc
import multiprocessing
import statistics
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor

SEEDS = range(5)


def workers() -> ProcessPoolExecutor:
    """A process for each core, collecting garbage as seldom as the `vitalfed` command does."""
    return ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"), initializer=gc.set_threshold, initargs=(50_000,)
    )


def spread(values: Iterable[float | None]) -> str:
    """Mean and standard deviation of the values that are defined."""
    known = [value for value in values if value is not None]
    if len(known) < 2:
        return f"{known[0]:.3f}" if known else "-"
    return f"{statistics.mean(known):.3f} ± {statistics.stdev(known):.3f}"
