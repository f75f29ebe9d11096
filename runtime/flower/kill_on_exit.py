"""A script that runs a command, and kills all that it started once it ends or standard input closes.

Standard input closes however the caller ends, also by kill -9. Killing the process group would not do:
Flower's SuperLink starts its workers in a session of their own.
"""

import select
import subprocess
import sys
from contextlib import suppress

import psutil

_LOOK_SECONDS = 0.5


def _with_descendants(family: set[psutil.Process]) -> set[psutil.Process]:
    """Those that still run, and all below them. An orphan stays known because it was seen before."""
    found: set[psutil.Process] = set()
    for process in family:
        if process not in found and process.is_running():
            with suppress(psutil.Error):
                found |= {process, *process.children(recursive=True)}
    return found


def main(command: list[str]) -> None:
    """Return when the command and its descendants have been killed."""
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
    family = {psutil.Process(child.pid)}
    while child.poll() is None and not select.select([sys.stdin], [], [], _LOOK_SECONDS)[0]:
        family = _with_descendants(family)
    # They are stopped first, so that none starts another between being found and being killed.
    stopped: set[psutil.Process] = set()
    while running := _with_descendants(family | stopped) - stopped:
        for process in running:
            with suppress(psutil.Error):
                process.suspend()
        stopped |= running
    for process in stopped:
        with suppress(psutil.Error):
            process.kill()
    child.wait()


if __name__ == "__main__":
    main(sys.argv[1:])
