"""Whether a table is a log of beats rather than of visits, and which columns hold its intervals and times."""

import re

import numpy as np

from ...common.errors import InputError
from ..columns.label import find_label
from ..columns.measurements import is_measurement
from ..columns.names import words
from ..columns.person import names_person, several_people
from ..columns.site_rules import site_names
from ..columns.unit import SECONDS, split_unit, states, unit_of
from ..discovery import AmbiguousError
from ..ecg.text.layout import names_other_sensor
from ..ecg.text.rate import column_name
from ..ecg.text.stamps import Stamps, names_time, read_stamps
from ..ecg.text.waves import FEWEST_SAMPLES, find_wave
from ..formats.text.headers import name_key
from ..formats.text.table import Table
from .clock import DOUBTFUL, FALSE, Fit, fit_clock
from .features import FEATURES

_RR = (
    r"(polar|ecg|ppg|raw|heart)?((rri?|nni?|ibi|ppi|rtor)s?(intervals?|intervalle?|values?|raw|data)?"
    r"|(pp|interbeat|beattobeat|beat|pulse)?intervals?|heartperiod)"
)
_HEART_RATE = r"(hr|heartrate|pulse(rate)?)(bpm)?|bpm"
_BESIDE = frozenset({"beat", "hr", "bpm", "heart", "type", "annotation"})
_OF_A_STRAP = re.compile(
    r"heartrate|contact|art[ie]fact|quality|status|flag|valid|error|marker|battery|energy"
)
_LIST = re.compile(r"\[.*|\d{3,4}(\.\d+)?( ?[ ,;|/] ?\d{3,4}(\.\d+)?)+|[\d.]+( ?[ ,;|] ?\d\.\d+)+")
_SEVERAL = re.compile(r"\d+(?:\.\d+)?")
_USUAL_SECONDS = (0.25, 2.5)
_FEW_COLUMNS, _MOST_COLUMNS = 5, 40
_LEAST_BEATS = 20


def find_rr_column(table: Table) -> int | None:
    """The column of one person's intervals; None in a table of something else."""
    if table.width > _MOST_COLUMNS:
        return None
    if table.header is None:
        return _by_content(table) if table.width <= _FEW_COLUMNS else None
    names = [name for name in table.header if name]
    if len(names) == 1 and name_key(names[0]) not in map(name_key, FEATURES):
        unit = split_unit(names[0])[1]
        if not names_intervals(names[0]) and (
            names_other_sensor(names[0]) or (unit and unit.quantity != "time")
        ):
            raise InputError(
                f"{table.path}: '{names[0][:40]}' names a signal, not RR intervals. Give intervals or an ECG."
            )
        return table.header.index(names[0])
    found = [c for c, name in enumerate(table.header) if names_intervals(name)]
    if len(found) > 1:  # `rr` may be the breathing rate, beside `ibi`
        found = [c for c in found if scale_of(read_values(table, c)[1], table.header[c])]
    if not found and table.width <= _FEW_COLUMNS and len(table) > _LEAST_BEATS:
        columns = range(table.width if any(map(names_time, names)) else 0)
        return next((c for c in columns if (fit := _fit(table, c)) and fit.precise), None)
    if not found or not _is_log(table, found):
        return None
    values = read_values(table, found[0])[1]
    if np.isfinite(values).any() and not scale_of(values, table.header[found[0]]):
        return None  # RR also stands for respiratory rate
    ids = _id_columns(table)
    if any(several_people(table, c, rows_each=_LEAST_BEATS) for c in ids):
        raise AmbiguousError(f"{table.path}: holds several people's RR intervals. Give each person a file.")
    if any(len(set(table.text(c))) > 1 for c in ids) and find_label(table) is not None:
        return None  # a mean interval a visit
    return found[0]


def check_not_samples(table: Table) -> None:
    """Refuse a sensor's log, whose rows would pass for visits."""
    if len(table) < 2 * FEWEST_SAMPLES or table.width > _MOST_COLUMNS or _has_summaries(table):
        return
    if any(len(set(table.text(column))) > 1 for column in _id_columns(table)):
        return
    for column, values in enumerate(table.numbers(range(table.width)).T):
        if not _is_time(values) and not names_time(name := column_name(table, column)) and find_wave(values):
            raise InputError(
                f"{table.path}: its rows are samples of a signal, as in '{name[:40]}', not visits or RR "
                "intervals. If a column is an ECG, name it in the setting lead."
            )
    if table.header and table.width <= _FEW_COLUMNS and find_label(table) is None:
        rates = [name for name in table.header if states(name, _HEART_RATE)]
        if rates and any(_is_seconds_apart(table, c) for c in range(table.width)):
            raise InputError(
                f"{table.path}: is a log of the heart rate ('{rates[0][:40]}'), which is too smooth to give "
                "HRV. Export RR intervals or an ECG."
            )


def _is_seconds_apart(table: Table, column: int) -> bool:
    stamps = read_stamps(table, column)
    steps = np.abs(np.diff(stamps.values[np.isfinite(stamps.values)]))
    return bool(stamps.unit and len(steps) and 0 < np.median(steps) * stamps.unit <= 10)


def names_intervals(name: str) -> bool:
    """Whether a column of this name holds the intervals between beats."""
    return states(name, _RR)


def read_values(table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
    """(n,) rows and (n,) their values. A cell may list a packet's intervals, as in `[812, 790]`."""
    cells = table.text(column)
    listed = [cell for cell in cells if _LIST.fullmatch(cell)]
    if not listed or 4 * sum(map(_is_comma_decimal, listed)) > len(listed):
        return np.arange(len(table)), table.numbers([column])[:, 0]
    lists = [_SEVERAL.findall(cell) or ["nan"] for cell in cells]
    rows = np.repeat(np.arange(len(table)), [len(own) for own in lists])
    return rows, np.array([value for own in lists for value in own], np.float64)


def _is_comma_decimal(cell: str) -> bool:
    """`812,790` is two intervals, but `812,125` is one."""
    parts = re.fullmatch(r"(\d+),(\d+)", cell)
    return parts is not None and abs(int(parts[2]) - int(parts[1])) > 0.2 * int(parts[1])


def best_clock(
    table: Table, column: int, rows: np.ndarray, seconds: np.ndarray
) -> tuple[int | None, Fit | None]:
    """The column of times that says most. A running sum of the intervals fits, but hides every gap."""
    fits = []
    for other in sorted(set(range(table.width)) - {column}):
        name = table.header[other] if table.header else ""
        stamps = read_stamps(table, other)
        timed = names_time(name) or stamps.unit is not None
        steps = np.diff(stamps.values[np.isfinite(stamps.values)])
        if not len(steps) or (not timed and np.mean(steps == 1) > 0.5 and steps.all()):
            continue  # it numbers the beats
        fit = fit_clock(Stamps(stamps.values[rows], stamps.unit), seconds)
        if fit and (timed or fit.precise or not table.header):
            fits.append((other, fit))
    return max(fits, key=lambda own: _worth(own[1]), default=(None, None))


def _worth(fit: Fit) -> tuple[bool, bool, bool, bool]:
    gaps = bool(fit.gaps.any())
    return fit.precise and gaps, fit.misfit > DOUBTFUL, gaps, fit.precise


def rises(values: np.ndarray) -> bool:
    """Whether values never fall, and often rise."""
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 0 and bool((steps >= 0).all() and (steps > 0).mean() > 0.3)


def scale_of(values: np.ndarray, name: str = "") -> float | None:
    """Seconds per unit, if the values are of the size of heartbeats in s, ms or the unit in `name`."""
    positive = values[values > 0]
    middle = np.median(positive) if len(positive) else 0
    scales = (1, 1e-3, SECONDS[unit_of(name) or "s"])
    return next((s for s in scales if _USUAL_SECONDS[0] <= middle * s <= _USUAL_SECONDS[1]), None)


def _by_content(table: Table) -> int | None:
    values = table.numbers(range(table.width))
    found = [c for c, column in enumerate(values.T) if scale_of(column) and not _is_time(column)]
    varied = [c for c in found if len(np.unique(values[:, c])) > 2]
    return (varied or found)[0] if len(varied or found) == 1 else None


def _is_time(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return rises(values) or bool(np.sum(steps > 0) > _LEAST_BEATS * (np.sum(steps < 0) + 1))


def _fit(table: Table, column: int) -> Fit | None:
    name, (rows, values) = table.name_with_unit(column), read_values(table, column)
    if _is_time(values) or len(np.unique(values)) < 3 or not (scale := scale_of(values, name)):
        return None
    return best_clock(table, column, rows, np.where((values > 0) & (values < 1e12), values * scale, 0))[1]


def _is_log(table: Table, found: list[int]) -> bool:
    """Whether the other columns are such as stand beside intervals, or the times are those of beats."""
    others = [name for c, name in enumerate(table.header or ()) if c not in found]
    measures = [n for n in others if is_measurement(n) and not names_time(n) and not _BESIDE & {*words(n)}]
    if len(found) == 1 and not measures and table.width <= _FEW_COLUMNS:
        return True
    if len(table) <= _LEAST_BEATS:
        return False
    if (fit := _fit(table, found[0])) is None:
        usual = all(any(map(_OF_A_STRAP.fullmatch, words(name))) for name in measures)
        return usual and len(found) == 1 and not _id_columns(table) and find_label(table) is None
    beat_by_beat = np.mean(fit.gaps > 0) < 0.5 and not (fit.counted and fit.misfit > FALSE)
    return bool(beat_by_beat and (fit.precise or not _has_summaries(table)))


def _has_summaries(table: Table) -> bool:
    names = {name_key(split_unit(name)[0]) for name in table.header or ()}
    return any(name_key(feature) in names for feature in FEATURES if feature != "heart_rate")


def _id_columns(table: Table) -> list[int]:
    own = set(map(name_key, site_names()))
    names = enumerate(table.header or ())
    return [c for c, name in names if "id" in words(name) or names_person(name) or name_key(name) in own]
