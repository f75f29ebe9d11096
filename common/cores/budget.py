"""How many cores and how much memory this process may use, and when workers repay their cost."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from threadpoolctl import LibController, ThreadpoolController

from ..errors import InputError

CORES_VARIABLE = "VITALFED_CORES"
# Work that is expected to take fewer seconds than this stays in one process.
WORTH_SECONDS = 0.5

_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_KEPT_FREE = 512 * 2**20


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota and `VITALFED_CORES`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and min(quota) > 0:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    if not (limit := os.environ.get(CORES_VARIABLE, "").strip()):
        return cores
    if not (limit.isdecimal() and len(limit) < 10 and int(limit)):
        raise InputError(f"{CORES_VARIABLE}={limit}: give a number of cores, 1 or more, or unset it.")
    return min(cores, int(limit))


def affordable_workers(wanted: int) -> int:
    """How many of the wanted copies of this process fit, if each grows as large as this one has been.

    Only on Linux are there any: macOS's own libraries do not survive a fork.
    """
    if sys.platform != "linux" or wanted < 2:
        return 0
    free = _entry(_PROC / "meminfo", "MemAvailable") * 1024
    for group in _groups("memory"):
        for most in (*_numbers(group / "memory.max"), *_numbers(group / "memory.limit_in_bytes")):
            # Cached files count as used too, but they give way.
            stat = group / "memory.stat"
            free = min(free, most - (_entry(stat, "anon") or _entry(stat, "total_rss")))
    status = _PROC / "self" / "status"
    peak = (_entry(status, "VmHWM") or _entry(status, "VmRSS")) * 1024
    return max(0, min(wanted, (free - _KEPT_FREE) // peak)) if peak else 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS, OpenMP and torch to one thread, so that sums are the same here as in a worker."""
    torch, pools = sys.modules.get("torch"), _pools(len(sys.modules))
    controls = [(pool.get_num_threads, pool.set_num_threads) for pool in pools]
    if torch and hasattr(torch, "set_num_threads"):
        controls.append((torch.get_num_threads, torch.set_num_threads))
    busy = [(limit, count) for threads, limit in controls if (count := threads() or 1) > 1]
    for limit, _ in busy:
        limit(1)
    try:
        yield
    finally:
        for limit, count in busy:
            limit(count)


@lru_cache(maxsize=1)
def _pools(modules: int) -> list[LibController]:
    """The search is slow, so it is made again only after an import."""
    return list(ThreadpoolController().lib_controllers)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the control groups that hold this process, of either version."""
    for line in _text(_PROC / "self" / "cgroup").splitlines():
        _, names, place = line.split(":", 2)
        if not names or controller in names.split(","):
            own = Path(place.lstrip("/"))
            yield from (_GROUPS / names / folder for folder in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _entry(file: Path, name: str) -> int:
    """The number after a name, in a file of one name and number a line; 0 if there is none."""
    rows = (line.replace(":", " ").split() for line in _text(file).splitlines())
    return next((int(row[1]) for row in rows if row[:1] == [name]), 0)


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="replace")
    return ""
