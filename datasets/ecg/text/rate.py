"""A log's sample rate: the one that it states, that its clock shows, or that the setting gives."""

import numpy as np

from ....common.errors import InputError
from ...columns.unit import SECONDS
from ...devices.heart.export import EcgExport
from ...formats.text.table import Table
from ...remarks import chose, warn
from .stamps import Stamps, names_counter, read_stamps
from .timing import Timing, find_timing

_TOLERANCE = 0.02
# The rates at which a unit is believed. They span 1000 times, so one unit fits.
_SLOWEST_HZ, _FASTEST_HZ = 16, 16_000
_MOST_DRIFT_SECONDS = 0.5


def find_rate(export: EcgExport, setting: float | None) -> tuple[float, np.ndarray]:
    """Samples a second, and the (rows,) place of each row in samples, which falls if the last comes first."""
    table, path = export.table, export.table.path
    places = table.places().astype(float) if export.places is None else export.places
    measured, sure = None, False
    if clock := _best_clock(export):
        column, stamps, timing, backwards = clock
        places = timing.places[::-1] if backwards else timing.places
        measured, sure = _measured(table, column, stamps, timing)
        chose(path, columns={"time" if measured else "sample number": column_name(table, column)})

    if export.rate is not None:
        rate, source = export.rate, "the rate is stated in the file"
    elif setting and not sure:
        rate, source = setting, "the rate is the setting's"
    elif measured:
        agree = setting and _agree(setting, measured)
        rate = setting if setting and agree else float(f"{measured:.6g}")
        source = "the rate is measured from the times" + ", whose unit is guessed" * (not sure)
    else:
        counted = "its times only count the samples" if clock else "it has no times that advance"
        raise InputError(
            f"{path}: holds samples of a continuous signal, but states no rate, and {counted}. Set rate to "
            "its samples a second, as in --set rate=250."
        )
    chose(path, note=source)
    if measured and not _agree(measured, rate):
        warn(
            path, f"is read at {rate:g} Hz, as {source}, but its times suggest {measured:.4g} Hz. Check both."
        )
    elif setting and not _agree(setting, rate) and not export.device:
        warn(
            path,
            f"is read at its own {rate:.4g} Hz; the setting rate={setting:g} is for files that show none.",
        )
    if clock:
        _remark(table, clock[2], rate)
    return rate, places


def is_sampled_fast(export: EcgExport) -> bool:
    """Whether the times leave no doubt that the rows are samples."""
    if (clock := _best_clock(export)) is None:
        return False
    measured, sure = _measured(export.table, *clock[:3])
    return sure and (measured or 0) >= _SLOWEST_HZ


def column_name(table: Table, column: int) -> str:
    """A column's name, or its number from 1."""
    return (table.header and table.header[column]) or f"column {column + 1}"


def _agree(one: float, other: float) -> bool:
    return abs(one - other) <= _TOLERANCE * other


def _best_clock(export: EcgExport) -> tuple[int, Stamps, Timing, bool] | None:
    """A clock that times each sample beats one that times packets, and either beats a counter."""
    table, found = export.table, []
    for column in export.clocks:
        stamps = read_stamps(table, column)
        known = stamps.values[np.isfinite(stamps.values)]
        backwards = bool(np.sign(np.diff(known)).sum() < 0 and known[-1] < known[0])
        timing = find_timing(stamps.values[::-1] if backwards else stamps.values)
        if timing is not None and timing.restarts <= 2 + len(table) // 10_000:
            rank = 2 if _measured(table, column, stamps, timing)[0] is None else timing.bursts
            found.append((rank, (column, stamps, timing, backwards)))
            if not rank:
                break
    return min(found, key=lambda own: own[0])[1] if found else None


def _measured(table: Table, column: int, stamps: Stamps, timing: Timing) -> tuple[float | None, bool]:
    """The rate, or None for a counter, and whether the stamps' unit is certain."""
    if stamps.unit:
        return 1 / (timing.period * stamps.unit), True
    name = table.header[column] if table.header else ""
    if abs(timing.period - 1) < 1e-6 or (name and (names_counter(name) or "sample" in name.lower())):
        return None, False
    rates = ((1 / (timing.period * unit), unit == 1) for unit in (*SECONDS.values(), 86_400))
    return next((own for own in rates if _SLOWEST_HZ <= own[0] < _FASTEST_HZ), (None, False))


def _remark(table: Table, timing: Timing, rate: float) -> None:
    if timing.bursts:
        chose(table.path, note="the times come in bursts, so the samples are spaced evenly")
    elif (timing.places % 1).any():
        chose(table.path, note="the samples are uneven, so they are interpolated")
    if timing.restarts:
        warn(table.path, "its time jumps back, which is read as a gap. Give each recording a file.")
    if timing.drift > _MOST_DRIFT_SECONDS * rate:
        warn(
            table.path,
            f"its times stray by {timing.drift / rate:.1f} s from a steady rate, so samples may be lost and "
            "intervals wrong. Export the sensor's own times.",
        )
