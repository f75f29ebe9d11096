"""Whether the recordings of a folder measure the same thing on the same scale."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import remarks
from ..discovery import AmbiguousError
from .options import AS_WRITTEN, ImuOptions
from .recording import Recording
from .ticks import median

_GRAVITY = {"g": 1.0, "m/s^2": 9.80665, "mg": 1000.0}
# The root mean square of the axes, in rad/s. The most vigorous of PADS's 1,132 recordings has 5.2.
_FASTEST_LIMB = 6.5
# Rest and tremor differ more than rad/s and deg/s do, so only a few files beyond a wide gap stand out.
_GAP, _FEWEST_OTHERS = 20, 4
_SET_UNIT = "Name the unit in the header, as in 'x (deg/s)', or set unit."


def compare(path: Path, recordings: Sequence[Recording], options: ImuOptions) -> None:
    """Stop at a mix of quantities, and warn of files that may be in another unit than the rest."""
    as_written = options.unit == AS_WRITTEN
    if mix := _mix({own.measure.quantity: own.path for own in reversed(recordings)}, path):
        reason = f"its files measure different things: {mix}. Keep or list those of one sensor."
        if not as_written:
            raise AmbiguousError(f"{path}: {reason}")
        remarks.warn(path, reason)
    elif as_written and (
        mix := _mix({own.measure.unit_names: own.path for own in reversed(recordings)}, path)
    ):
        remarks.warn(path, f"its files are in different units: {mix}. To convert them, set unit=auto.")
    unstated = [own for own in recordings if not own.measure.unit_names]
    changed = next((own for own in recordings if (own.measure.factors() != 1).any()), None)
    if unstated and changed and not as_written:
        remarks.warn(
            path,
            f"{changed.path.name} was converted from {changed.measure.unit_names}, but {len(unstated)} of "
            f"the files, such as {unstated[0].path.name}, state no unit and were not. {_SET_UNIT}",
        )
    doubts = _far_off(recordings) | _other_gravity(recordings)
    if not as_written:
        fast = [own for own in unstated if own.measure.quantity in ("", "rotation") and _too_fast(own)]
        reason = "too large for a limb in rad/s, so they may be in deg/s or another unit."
        if len(fast) > 1 and 4 * len(fast) > len(recordings):
            remarks.warn(
                path,
                f"the values of {len(fast)} files, such as {fast[0].path.name}, are {reason} {_SET_UNIT}",
            )
        else:
            doubts = {own.path: f"its values are {reason}" for own in fast} | doubts
    for own in unstated:
        if own.path in doubts:
            remarks.warn(own.path, f"{doubts[own.path]} {_SET_UNIT}")


def _mix(examples: dict[str, Path], root: Path) -> str:
    """Each kind with one of its files, if there are several kinds."""
    kinds = [f"{kind} in {file.relative_to(root)}" for kind, file in sorted(examples.items()) if kind]
    return ", ".join(kinds) if len(kinds) > 1 else ""


def _size(recording: Recording) -> float:
    return median(np.sqrt(recording.records.x.var(axis=2, dtype=np.float64).mean(axis=1)))


def _too_fast(recording: Recording) -> bool:
    return _size(recording) > _FASTEST_LIMB and not _gravity(recording)


def _far_off(recordings: Sequence[Recording]) -> dict[Path, str]:
    sizes = np.array([_size(own) for own in recordings])
    order = np.argsort(sizes)
    doubts = {}
    for cut in np.flatnonzero(sizes[order][1:] > _GAP * sizes[order][:-1]) + 1:
        few, rest = sorted((order[:cut], order[cut:]), key=len)
        if len(rest) >= _FEWEST_OTHERS * len(few):
            for index in few:
                ratio = sizes[index] / np.median(sizes[rest])
                how = f"{ratio:,.0f} times larger" if ratio > 1 else f"{1 / ratio:,.0f} times smaller"
                doubts[recordings[index].path] = f"its movements are {how} than those of the other files."
    return doubts


def _gravity(recording: Recording) -> str:
    """The unit in which the recording holds a steady pull of gravity; empty if it holds none."""
    x = recording.records.x
    pull = median(np.linalg.norm(x.mean(axis=2), axis=1))
    steady = x.shape[1] == 3 and _size(recording) < pull / 2
    return next((unit for unit, size in _GRAVITY.items() if steady and 0.8 < pull / size < 1.2), "")


def _other_gravity(recordings: Sequence[Recording]) -> dict[Path, str]:
    units = {own.path: _gravity(own) for own in recordings}
    counts = Counter(units.values())
    usual = max(sorted(counts), key=counts.__getitem__)
    others = f"hold it in {usual}" if usual else "do not"
    return {
        file: f"its values hold gravity in {unit}, as an accelerometer's do, and the other files' {others}."
        for file, unit in units.items()
        if unit not in ("", usual)
    }
