"""Each site's connection is an open file, and most systems start a program with leave for about 1,000."""

import logging
import sys
from contextlib import suppress

log = logging.getLogger(__name__)

_OWN_FILES = 100
_AMPLE = 2**20


def allow_connections(sites: int) -> None:
    """Raise this process's limit as far as it may, and warn if that is not enough.

    A site needs a second file while its large reply waits on the disk.
    """
    if sys.platform != "win32":
        import resource

        needed, (soft, hard) = 2 * sites + _OWN_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
        # macOS reports no hard limit, and yet refuses a high one.
        for wanted in (_AMPLE, needed):
            wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            if 0 <= soft < wanted:
                with suppress(ValueError, OSError):
                    resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                    soft = wanted
        if 0 <= soft < needed:
            log.warning(
                "This system lets the coordinator open %d files, and %d sites can need %d. Raise the hard "
                "limit (`ulimit -Hn`, or LimitNOFILE= in a systemd unit) and start it again.",
                soft,
                sites,
                needed,
            )
