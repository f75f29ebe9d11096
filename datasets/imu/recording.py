"""One IMU file as windows."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.time import TIME_NAMES
from ..columns.unit import split_unit
from ..devices.motion.exports import find_sensor
from ..devices.motion.sensor import Sensor
from ..discovery import skipped_lines
from ..formats.text.lines import open_text
from ..formats.text.table import Table, parse_plain_table
from ..records import Records, Skipped
from .columns import column_name, find_columns
from .options import AS_WRITTEN, MOTIONS, ImuOptions
from .preamble import Preamble, read_preamble
from .streams import check_one_stream, kept_rows
from .ticks import Rate, Tick, usual_step
from .times import read_times
from .units import STANDARD, Measure, find_measure
from .windows import cut_windows, frozen_windows

# Far above any sensor's range in any unit, and small enough for its square to fit float32.
_LARGEST = 1e15
# A tenth of the noise of a good sensor that lies on a table, in rad/s or g.
_BELOW_NOISE = 5e-5
_WINDOWS_DRAWN = 1.5


@dataclass(frozen=True)
class Recording:
    """A file's windows, and what they measure."""

    path: Path
    records: Records
    measure: Measure


def read_recording(file: Path, root: Path, options: ImuOptions) -> Recording:
    """Read one sensor's samples, convert them, and cut those of a live sensor into windows."""
    names = [name for name in (*TIME_NAMES, *options.axes) if not name.isdecimal()]
    text = open_text(file, root, options)
    table = parse_plain_table(text, names=names)
    sensor, preamble = find_sensor(table), read_preamble(text.lines, table)
    del text
    time, axes = find_columns(table, options, sensor)
    kept, chosen = kept_rows(table, options.keep_rows)
    values = table.numbers(axes)
    sound = (np.abs(values) < _LARGEST).all(axis=1)
    too_few = InputError(f"{file}: has fewer than two rows with a number for each axis. Check axes.")
    if len(rows := kept[sound[kept]]) < 2:
        raise too_few
    check_one_stream(table, rows, values.take(rows, axis=0), [time, *axes])
    rows, seconds = _times(table, time, kept, options, sensor, preamble)
    rows, seconds = rows[sound[rows]], seconds[sound[rows]]
    if len(rows) < 2:
        raise too_few
    measure = find_measure(table, axes, options, sensor=sensor, preamble=preamble, chosen=chosen)
    converted = options.unit != AS_WRITTEN
    values = values.take(rows, axis=0)
    values *= measure.factors() if converted else 1
    used = np.zeros(len(table), bool)
    used[rows] = True
    broken = [(line, "lacks a time or a number") for line in table.lines[kept[~used[kept]]].tolist()]
    records = _windows(file, seconds, values, options, skipped_lines(file, [*table.left_out, *broken]))

    names = [column_name(table, column) for column in axes]
    for name in np.array(names)[[np.ptp(axis) == 0 for axis in values.T]]:
        remarks.warn(file, f"the axis '{name}' never changes, so it may be dead. To leave it out, set axes.")
    roles = {} if time is None else {"time": column_name(table, time)}
    remarks.chose(
        file,
        format=sensor.name or None,
        columns=roles | {f"axis {number}": name for number, name in enumerate(names, 1)},
        rate=1 / (step := usual_step(seconds)),
        seconds=seconds[-1] - seconds[0] + step,
        units=measure.summary(converted=converted),
    )
    unit = measure.unit_names and (STANDARD.get(measure.quantity, "") if converted else measure.unit_names)
    remarks.trace(
        lambda: _trace(file, seconds, dict(zip(names, values.T, strict=True)), records, options, unit)
    )
    return Recording(file, records, measure)


def _times(
    table: Table,
    column: int | None,
    rows: np.ndarray,
    options: ImuOptions,
    sensor: Sensor,
    preamble: Preamble,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a time, in order of time, and their seconds."""
    rate = Rate(preamble.rate, "the file") if preamble.rate else None
    if options.source_rate:
        if rate and not np.isclose(rate.hertz, options.source_rate, rtol=0.02):
            remarks.warn(
                table.path,
                f"states {rate.hertz:g} Hz, but source_rate is {options.source_rate:g}, which counts. "
                "Set source_rate=none to go by the file.",
            )
        rate = Rate(options.source_rate, "source_rate")
    if column is None:
        if rate is None:
            raise InputError(f"{table.path}: has no column of times. Set time_column, or source_rate in Hz.")
        remarks.chose(table.path, note=f"no times; at the rate that {rate.source} states")
        places = table.places() if len(rows) == len(table) else np.arange(len(rows))
        return rows, places / rate.hertz
    known = None
    if sensor.tick and column == sensor.time:
        known = Tick(sensor.tick, f"as {sensor.name} writes them", sure=False)
    return read_times(table, column, options, among=rows, rate=rate, known=known)


def _windows(
    file: Path, seconds: np.ndarray, values: np.ndarray, options: ImuOptions, notes: list[Skipped]
) -> Records:
    x, starts, longest = cut_windows(seconds, values, options)
    if not len(x):
        cause = f"Mend {notes[0].reason}" if notes else "Check time_unit, source_rate and gap_seconds."
        raise InputError(
            f"{file}: lasts {longest:.3g} s without a gap, and a trial needs "
            f"{options.shortest_trial * options.window_seconds:g} s. {cause}"
        )
    if len(gaps := seconds[:-1][np.diff(seconds) > options.gap_seconds * (1 + 1e-6)]):
        reason = f"pauses for over {options.gap_seconds:g} s at {gaps[0]:.1f} s ({len(gaps)} in all)"
        notes.append(Skipped(str(file), f"{reason}; no window spans a pause."))
    dead = frozen_windows(seconds, values, starts, min(options.window_seconds, longest))
    if options.unit != AS_WRITTEN:
        dead |= x.std(axis=2, dtype=np.float64).max(axis=1) < _BELOW_NOISE
    if dead.all():
        raise InputError(
            f"{file}: its values stand still, so the sensor was off or stuck. Record it again, or check axes."
        )
    if dead.any():
        reason = f"{dead.sum()} of its {len(x)} windows, the first at {starts[dead][0]:.1f} s"
        notes.append(Skipped(str(file), f"{reason}: the values stand still, so the sensor was off or stuck."))
    rows = np.flatnonzero(~dead) + 1
    kept = Records.of(x[~dead], classes=(), source=str(file), rows=rows, times=starts[~dead], skipped=notes)
    return replace(kept, measures=np.full((len(kept), 1), max(options.rate, x.shape[2] / longest)))


def _trace(
    file: Path,
    seconds: np.ndarray,
    lines: dict[str, np.ndarray],
    records: Records,
    options: ImuOptions,
    unit: str,
) -> remarks.Trace:
    length = options.window_seconds
    start = max(records.times[0] - length / 4, seconds[0])
    shown = (seconds >= start) & (seconds <= start + _WINDOWS_DRAWN * length)
    end = seconds[shown][-1]
    return remarks.Trace(
        file,
        seconds[shown],
        {split_unit(name, *MOTIONS)[0]: line[shown] for name, line in lines.items()},
        unit or "As written",
        windows=[(own, min(own + length, end)) for own in records.times.tolist() if own < end],
    )
