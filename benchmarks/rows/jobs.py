"""Whole simulations, from the command's start to its exit, beside the first release. Every cache is cold."""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from support.release import RELEASE, ROOT, code_of, environment, git

_COMMAND = "import sys; from vitalfed.cli.main import main; sys.exit(main())"
_WEIGHTS = "weights/mobilenet_v2_imagenet_features_fp32.pt"


class _Took(NamedTuple):
    seconds: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu:.1f} s of CPU)"

    def beside(self, release: "_Took") -> str:
        return f"{self}, {release.seconds / self.seconds:.2f} times as fast"


def _data(name: str) -> Path:
    return Path(os.environ["VITALFED_DATA"], name).absolute()


def _release(folder: Path) -> Path:
    """The release's code. Both sides get their bytecode beforehand, as an installation has it."""
    compileall.compile_dir(code := code_of(RELEASE, folder / "release"), quiet=1)
    for name in git("ls-files", "*.py", ":!tests").decode().splitlines():
        compileall.compile_file(ROOT / name, quiet=1)
    return code


def _simulate(code: Path, folder: Path, recipe: str, data: str, *settings: str) -> _Took:
    def now() -> _Took:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return _Took(time.perf_counter(), usage.ru_utime + usage.ru_stime)

    scratch = Path(tempfile.mkdtemp(dir=folder))
    arguments = ["simulate", recipe, f"--data={_data(data)}", f"--out={scratch / 'run'}"]
    command = [sys.executable, "-P", "-c", _COMMAND, *arguments, *(f"--set={own}" for own in settings)]
    variables, began = environment(code, scratch), now()
    done = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return _Took(*(after - before for before, after in zip(began, now(), strict=True)))


def ecg(folder: Path) -> str:
    """The release's default is AnoFed, so one run of it serves all three."""
    job = folder, "ecg-anomaly", "mitdb-ds1"
    release = _simulate(_release(folder), *job)
    return (
        f"{RELEASE}, whose default is AnoFed: {release}\n"
        f"  defaults (person-relative, and AnoFed on a sample): {_simulate(ROOT, *job).beside(release)}\n"
        f"  beside=none: {_simulate(ROOT, *job, 'beside=none').beside(release)}\n"
        f"  method=anofed: {_simulate(ROOT, *job, 'method=anofed').beside(release)}"
    )


def imu(folder: Path) -> str:
    """The release's default needs MobileNetV2, which it gets as a file, so that no download is timed."""
    job, weights = (folder, "imu-balance", "imu-pads"), f"weights={_data(_WEIGHTS)}"
    release = _simulate(_release(folder), *job, weights)
    return (
        f"{RELEASE}, whose default is images, with the weights in a file: {release}\n"
        f"  defaults (spectral features): {_simulate(ROOT, *job).beside(release)}\n"
        f"  images, with the same file: {_simulate(ROOT, *job, weights).beside(release)}"
    )
