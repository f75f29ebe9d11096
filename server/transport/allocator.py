"""Keep a coordinator's memory at what it uses. Without glibc, these do nothing."""

import ctypes
import sys
from contextlib import suppress

LARGE_BYTES = 4 * 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def return_large_blocks() -> None:
    """From now on, give each large block back to the system when it is freed.

    glibc otherwise keeps blocks of up to 32 MiB for each thread, which come to several copies of a model.
    """
    _call("mallopt", _M_MMAP_THRESHOLD, LARGE_BYTES)
    _call("mallopt", _M_TRIM_THRESHOLD, 2 * LARGE_BYTES)


def return_small_blocks() -> None:
    """Give back the small blocks that are free now, such as the buffers of finished uploads."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):
            getattr(ctypes.CDLL(None), name)(*arguments)
