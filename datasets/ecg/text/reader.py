"""One ECG lead from a text file with one sample a row."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....common.errors import InputError
from ...columns.names import find_name, listed
from ...columns.person import several_people
from ...columns.site_rules import check_signal
from ...columns.unit import parse_unit, split_unit
from ...devices.heart.export import EcgExport
from ...devices.heart.exports import read_ecg_export
from ...discovery import AmbiguousError, skipped_lines
from ...formats.lead import MAX_DAYS, Lead, Segment, choose_lead
from ...formats.text.lines import TextFile
from ...formats.text.table import Table
from ...records import Skipped
from ...remarks import chose, warn
from .layout import as_column, names_ecg, names_other, person_column, read_layout
from .rate import column_name, find_rate, is_sampled_fast
from .timing import LONGEST_STEP
from .waves import FEWEST_SAMPLES, find_wave, follows_itself, lacks_complexes

# A longer gap, in samples, starts a new segment, so that it takes no memory.
_LONGEST_HELD_GAP = 64
_MOST_SEGMENTS = 20_000
_THOUSANDS = re.compile(r"-?[1-9]\d?[.,]\d{3}")
_USUAL_PACE = (35, 190)


@dataclass(frozen=True)
class TextLead:
    """A lead, the person that a column names, if any, and the rows that were left out."""

    lead: Lead
    person: str
    skipped: tuple[Skipped, ...]

    def check_pace(self, times: np.ndarray) -> None:
        """Warn where the beats that were found at these seconds suggest that the rate is wrong."""
        if (
            len(times) > 3
            and not _USUAL_PACE[0] <= (pace := 60 / np.median(np.diff(times))) <= _USUAL_PACE[1]
        ):
            reason = f"read at {self.lead.rate:.4g} Hz, its heart beats {pace:.0f} times a minute"
            warn(self.lead.header, f"{reason}. If that cannot be, check its times and the setting rate.")


def read_text_lead(file: TextFile, *, lead: str = "auto", rate: float | None = None) -> TextLead | None:
    """Read a vendor's ECG, or a long table with an ECG in a column; None for any other file."""
    export = read_ecg_export(file) or _layout(file)
    if export is None or (column := _choose(export, lead, rate)) is None:
        return None
    table, path = export.table, file.path
    name = column_name(table, column)
    if not export.device and not names_ecg(name):
        check_signal(table, [column])
    who = None if export.device else person_column(table)
    if several_people(table, who, rows_each=FEWEST_SAMPLES):
        raise AmbiguousError(f"{path}: holds several people's ECG. Give each person a file.")
    people = set() if who is None else set(table.text(who)) - {""}

    values = _samples(table, column)
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        raise InputError(
            f"{path}: {name} is flat or empty, as from a dead sensor. Record it again, or set lead."
        )
    unit = split_unit(name, "voltage")[1] or parse_unit(name.strip("()[]"), "voltage")
    units = f"{unit.name}, stated" if unit else "not stated, and not needed"
    chose(path, format=export.device or "ECG as text", columns={"lead": name}, units=units)
    hertz, places = find_rate(export, rate)
    if not places.max() <= MAX_DAYS * 86_400 * max(hertz, 1):
        raise InputError(f"{path}: its times span more than {MAX_DAYS} days. Check them, or split the file.")
    order = slice(None, None, -1 if places[0] > places[-1] else 1)
    opened = Lead.of(path, name, hertz, hertz, _segments(file, values[order], places[order]))
    if not names_ecg(name) and lacks_complexes(values, hertz):
        warn(
            path,
            f"{name} is as smooth as a pulse wave at {hertz:.4g} Hz, so it may be no ECG. Check lead.",
        )
    problems = [*table.left_out, *((line, "holds no sample") for line in table.lines[np.isnan(values)])]
    return TextLead(opened, people.pop() if len(people) == 1 else "", tuple(skipped_lines(path, problems)))


def _samples(table: Table, column: int) -> np.ndarray:
    values = table.numbers([column])[:, 0]
    values[~(np.abs(values) < 1e15)] = np.nan
    fractions = values % 1 > 0
    if 0 < fractions.mean() < 0.5 and np.nanmax(np.abs(values)) >= 100:  # beside 950, 1.171 means 1171
        cells = table.text(column)
        grouped = np.array([_THOUSANDS.fullmatch(cell) is not None for cell in cells])
        if grouped[fractions].all():
            values[grouped] = np.round(1000 * values[grouped])
    return values


def _layout(file: TextFile) -> EcgExport | None:
    try:
        return read_layout(as_column(file))
    except InputError:  # the reader of whatever else it may be gives the reason
        return None


def _choose(export: EcgExport, lead: str, rate: float | None) -> int | None:
    """The column that the setting or a name gives, or else the first that has the shape of an ECG."""
    table, path = export.table, export.table.path
    names = {column: column_name(table, column) for column in export.signals}
    named = [column for column, name in names.items() if names_ecg(name)]
    asked = find_name([*names.values()], lead)
    unknown = [c for place, (c, name) in enumerate(names.items()) if place == asked or not names_other(name)]
    possible = dict(zip(unknown, table.numbers(unknown).T, strict=True)) if unknown else {}
    if not export.device:  # a table of visits may have a column `ecg` too
        possible = {column: values for column, values in possible.items() if follows_itself(values)}
        if not possible:
            return None
    shaped = (column for column, values in possible.items() if find_wave(values) == "ECG")

    def recorded() -> bool:
        return bool(export.device or export.rate or is_sampled_fast(export))

    if lead.lower() != "auto":
        sure = rate or recorded() or any(map(find_wave, possible.values()))
        return _as_set(export, names, lead) if sure else None
    if any(column in possible for column in named) and (
        len(named) == len(names) or any(find_wave(possible[c]) for c in named if c in possible) or recorded()
    ):
        bare = {split_unit(names[column], "voltage")[0]: column for column in named}
        try:
            return bare[choose_lead(path, [*bare], "auto")]
        except InputError:
            return named[0]
    if (column := next(shaped, None)) is not None:
        chose(path, note="the lead is known by its shape; set lead for another")
        return column
    if export.device:
        raise InputError(
            f"{path}: has no ECG among its signals {listed([*names.values()])}. If one is, name it in the "
            "setting lead."
        )
    return None


def _as_set(export: EcgExport, names: dict[int, str], lead: str) -> int:
    columns = [*names]
    for spell in (str, lambda name: split_unit(name, "voltage")[0], lambda name: name.split()[-1]):
        if (found := find_name([spell(name) for name in names.values()], lead)) is not None:
            return columns[found]
    return columns[[*names.values()].index(choose_lead(export.table.path, [*names.values()], lead))]


def _segments(file: TextFile, values: np.ndarray, places: np.ndarray) -> list[Segment]:
    breaks = np.flatnonzero(np.diff(places) > _LONGEST_HELD_GAP) + 1
    if len(breaks) > _MOST_SEGMENTS:
        raise InputError(f"{file.path}: its times show over {_MOST_SEGMENTS:,} gaps. Check them.")
    segments = []
    for own, at in zip(np.split(values, breaks), np.split(places, breaks), strict=True):
        start = round(at[0])
        segments.append(Segment(start, round(at[-1]) + 1 - start, partial(_sample, own, at - start)))
    return segments


def _sample(values: np.ndarray, places: np.ndarray, start: int, stop: int) -> np.ndarray:
    near = slice(max(np.searchsorted(places, start) - 1, 0), np.searchsorted(places, stop) + 1)
    values, places, grid = values[near], places[near], np.arange(start, stop)
    signal = np.interp(grid, places, values)
    before = np.maximum(np.searchsorted(places, grid, "right") - 1, 0)
    signal[(np.diff(places, append=places[-1])[before] > LONGEST_STEP) & (places[before] < grid)] = np.nan
    return np.asarray(signal)
