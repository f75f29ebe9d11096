"""Keep a coordinator's memory at what it uses."""

import ctypes
import sys
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def return_large_blocks() -> None:
    """Have glibc give every block of 4 MiB or more back to the system when it is freed.

    It otherwise keeps freed blocks of up to 32 MiB for each thread, which come to several copies of a model.
    """
    if sys.platform == "linux":
        with suppress(AttributeError):
            for option, size in ((_M_MMAP_THRESHOLD, 4 * 2**20), (_M_TRIM_THRESHOLD, 8 * 2**20)):
                ctypes.CDLL(None).mallopt(option, size)
