"""Whole simulations, from the command's start to its exit, beside the first release. Every cache is cold."""

import compileall
import os
import tempfile
from pathlib import Path

from support.commands import Took, timed
from support.release import RELEASE, ROOT, code_of, environment, git

WEIGHTS = "weights/mobilenet_v2_imagenet_features_fp32.pt"


def _data(name: str) -> Path:
    return Path(os.environ["VITALFED_DATA"], name).absolute()


def _release(folder: Path) -> Path:
    """The release's code. Both sides get their bytecode beforehand, as an installation has it."""
    compileall.compile_dir(code := code_of(RELEASE, folder / "release"), quiet=1)
    for name in git("ls-files", "*.py", ":!tests").decode().splitlines():
        compileall.compile_file(ROOT / name, quiet=1)
    return code


def _simulate(code: Path, folder: Path, recipe: str, data: str, *settings: str) -> Took:
    scratch = Path(tempfile.mkdtemp(dir=folder))
    where = f"--data={_data(data)}", f"--out={scratch / 'run'}"
    return timed(
        environment(code, scratch), "simulate", recipe, *where, *(f"--set={own}" for own in settings)
    )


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
    job, weights = (folder, "imu-balance", "imu-pads"), f"weights={_data(WEIGHTS)}"
    release = _simulate(_release(folder), *job, weights)
    return (
        f"{RELEASE}, whose default is images, with the weights in a file: {release}\n"
        f"  defaults (spectral features): {_simulate(ROOT, *job).beside(release)}\n"
        f"  images, with the same file: {_simulate(ROOT, *job, weights).beside(release)}"
    )
