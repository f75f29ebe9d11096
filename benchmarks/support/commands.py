"""A whole `vitalfed` command, timed from its start to its exit."""

import resource
import subprocess
import sys
import time
from collections.abc import Mapping
from typing import NamedTuple

# A child's own high-water mark. The one that `wait4` gives starts at its parent's.
_PROGRAM = """
import atexit, pathlib, sys
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text(), file=sys.stderr))
from vitalfed.cli.main import main
sys.exit(main())
"""


class Took(NamedTuple):
    """`cpu` includes the command's worker processes, and `peak_mb` does not."""

    seconds: float
    cpu: float
    peak_mb: float
    printed: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu:.1f} s of CPU)"

    def beside(self, other: "Took") -> str:
        """With how many times as fast as the other it was."""
        return f"{self}, {other.seconds / self.seconds:.2f} times as fast"


def timed(variables: Mapping[str, str], *arguments: object) -> Took:
    """Run it in an environment that `release.environment` made."""

    def cpu() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    command, began, used = (
        [sys.executable, "-P", "-c", _PROGRAM, *map(str, arguments)],
        time.perf_counter(),
        cpu(),
    )
    done = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    kibibytes = int(done.stderr.rpartition("VmHWM:")[2].split()[0])
    return Took(time.perf_counter() - began, cpu() - used, kibibytes * 1024 / 1e6, done.stdout)
