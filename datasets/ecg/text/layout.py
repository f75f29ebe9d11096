"""Which columns of a log of no known vendor hold the time and the signals, and the rate that it states."""

import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ...columns.names import words
from ...columns.person import find_person
from ...columns.site_rules import in_force, site_names
from ...columns.unit import parse_unit, split_unit
from ...devices.heart.export import EcgExport
from ...formats.text.delimited import declared_delimiter, find_delimiter, is_comment, split_line
from ...formats.text.headers import name_key
from ...formats.text.lines import TextFile
from ...formats.text.numerals import is_missing, is_numeral, to_number
from ...formats.text.table import Table, parse_plain_table
from .stamps import names_counter, names_time
from .stated import STATED_RATE, stated_rate
from .waves import FEWEST_SAMPLES

_MOST_COLUMNS = 40
_PREAMBLE_LINES = 100
_DERIVED = re.compile(
    r"rri?|nn|ibi|ppi|intervals?|hrv?|bpm|rate|status|marker|quality|label|class|annotation|peaks?|battery|id"
    r"|file|result|off|lo"
)
_OTHER_SENSOR = re.compile(
    r"ppg|pleth|bvp|pulse|ir|red|green|eda|gsr|emg|eeg|eog|resp|respiration|breathing|temp|temperature|spo"
    r"|acc|accel|gyro?|mag|abp|bp|pressure|steps|activity|light|lux|pcg|pzt"
)
_PAIR = re.compile(r"[+-]?\d+(,\d+)?")
_PLOTTED = re.compile(r"([^\W\d]\w*) ?[:=] ?([+-]?\d+(?:\.\d+)?)")
_LEAD = re.compile(r"(lead)?((ml)?i{1,3}|av[rlf]|v[1-6])|lead\d*")


def read_layout(file: TextFile) -> EcgExport | None:
    """A long and narrow table of numbers; None for any other file."""
    if len(file.lines) < FEWEST_SAMPLES:
        return None
    lines = file.lines
    if " -> " in lines[_PREAMBLE_LINES]:  # Arduino's serial monitor, with its time stamps
        lines = [line.replace(" -> ", ",") for line in lines]
    lines, labels = _without_labels(lines)
    body = [line for line in lines[_PREAMBLE_LINES:FEWEST_SAMPLES] if line.strip()]
    if not body or len(body[0]) > 40 * _MOST_COLUMNS:
        return None
    delimiter = declared_delimiter(lines[0]) or file.delimiter or _delimiter(lines[:_PREAMBLE_LINES], body)
    kinds = Counter(_kinds(line, delimiter) for line in body).most_common(1)[0][0]
    if not any(kinds) or len(kinds) > _MOST_COLUMNS:
        return None
    start = next(i for i, line in enumerate(lines) if _is_row(line, delimiter, kinds))
    header = labels or _header(lines[:start], delimiter, len(kinds))
    # Some loggers write a row's last cells only where they have a value.
    padding = delimiter * (len(header) - len(kinds)) if header and delimiter != " " else ""
    rows = [line and line + padding for line in lines[start:]] if padding else lines[start:]
    table = parse_plain_table(replace(file, lines=rows, delimiter=delimiter), names=())
    named = (*header, *[""] * table.width)[: table.width] if header else None
    left_out = tuple((line + start, reason) for line, reason in table.left_out)
    table = replace(table, header=named, lines=table.lines + start, left_out=left_out, units=())
    clocks = [column for column in range(table.width) if _is_clock(table, column)]
    people = {person_column(table), *(c for c, name in enumerate(named or ()) if _is_kept(name))}
    signals = [c for c, numeric in enumerate(kinds[: table.width]) if numeric and c not in (*clocks, *people)]
    return EcgExport("", table, tuple(signals), tuple(clocks), stated_rate(lines[:start]))


def as_column(file: TextFile) -> TextFile:
    """A file that is one long row of numbers, with one on each line; any other file as it is."""
    if len(file.lines) > 3 or len(filled := [line for line in file.lines if line.strip()]) != 1:
        return file
    row = filled[0].strip(" []")
    cells = split_line(row, next((mark for mark in "\t;," if mark in row), " "))
    numbers = len(cells) >= FEWEST_SAMPLES and all(map(is_numeral, cells[:FEWEST_SAMPLES]))
    return replace(file, lines=cells, delimiter=None) if numbers else file


def person_column(table: Table) -> int | None:
    """The column that the site names as the person, or else one with a usual name."""
    own = table.find(*site_names())
    return find_person(table, repeating=True) if own is None else own


def names_ecg(name: str) -> bool:
    """Whether a column of this name holds an ECG lead or a voltage, and nothing derived from one."""
    bare, unit = split_unit(name, "voltage")
    key = name_key(bare)
    voltage = unit or parse_unit(name.strip("'()[]"), "voltage") or key == "voltage"
    return not names_other(name) and bool(voltage or re.search("ecg|ekg", key) or _LEAD.fullmatch(key))


def names_other(name: str) -> bool:
    """Whether a column of this name holds another sensor's samples, or something derived from an ECG."""
    return any(map(_DERIVED.fullmatch, words(name))) or names_other_sensor(name)


def names_other_sensor(name: str) -> bool:
    """Whether a column of this name holds the samples of a sensor that is no ECG."""
    return any(map(_OTHER_SENSOR.fullmatch, words(name)))


def _is_kept(name: str) -> bool:
    rules = in_force()
    return rules is not None and rules.is_person(name)


def _without_labels(lines: list[str]) -> tuple[list[str], list[str]]:
    """Lines for Arduino's plotter, such as `lo:0,ecg:512`, as plain rows, and their names."""
    usual = Counter(_PLOTTED.sub(r"\1:", line[:200]) for line in lines[_PREAMBLE_LINES:FEWEST_SAMPLES])
    form = next((form for form, _ in usual.most_common(2) if form.strip()), "")
    if not re.fullmatch(r"(\w+:[,;\s]*)+", form):
        return lines, []
    names = re.findall(r"\w+", form)
    rows = ([value for name, value in _PLOTTED.findall(line) if name in names] for line in lines)
    return ["\t".join(row) or line for row, line in zip(rows, lines, strict=True)], names


def _delimiter(top: list[str], body: list[str]) -> str:
    """A comma in every row marks decimals if it gives no column of times, or if the header has none."""
    if not all(_PAIR.fullmatch(line.strip()) for line in body):
        return find_delimiter(body)
    above = [*takewhile(lambda line: not _PAIR.fullmatch(line), filter(None, map(str.strip, top)))]
    if header := next((line for line in reversed(above) if re.search("[a-z]", line, re.I)), None):
        names = split_line(header.lstrip(" #%/"), ",")
        if len(names) == 1 and not is_comment(header) and not STATED_RATE.search(header):
            return "\t"
        # A title may have a comma too, but no name of a column begins with a digit.
        if len(names) == 2 and names[1] and not any(name.strip()[:1].isdecimal() for name in names):
            return ","
    pairs = np.array([line.split(",") for line in body if "," in line] or [["0", "0"]], np.float64)
    return "," if any(map(_rises, pairs.T)) else "\t"


def _kinds(line: str, delimiter: str) -> tuple[bool, ...]:
    return tuple(map(is_numeral, split_line(line.rstrip(delimiter + " "), delimiter)))


def _is_row(line: str, delimiter: str, kinds: tuple[bool, ...]) -> bool:
    own = _kinds(line, delimiter)
    return own == kinds or (len(kinds) > 1 and own[: len(kinds)] == kinds and not is_comment(line))


def _header(above: list[str], delimiter: str, width: int) -> list[str] | None:
    """The last line of words above the rows. A line of units below it is joined to it."""
    texts = [line.lstrip(" #%/") if is_comment(line) else line for line in above if line.strip()]
    if delimiter == " ":  # `Time (s)` is one name
        texts = [re.sub(r" +(?=[(\[]\w+[)\]])", "", line) for line in texts]
    rows = [[cell.strip("' ") for cell in split_line(line.rstrip(delimiter), delimiter)] for line in texts]
    while rows and ("".join(rows[-1])[:1].isdecimal() or all(map(is_missing, rows[-1]))) and width > 1:
        del rows[-1], texts[-1]  # a first row that lacks a value
    if not rows or len(rows[-1]) < width or any(map(is_numeral, rows[-1])) or STATED_RATE.search(texts[-1]):
        return None
    last = rows[-1]
    units = [cell.strip("()[]") for cell in last]
    if len(rows) > 1 and len(rows[-2]) == len(last) and any(map(parse_unit, units)):
        before = rows[-2]
        if not any(map(is_numeral, before)) and any(names_time(n) or names_ecg(n) for n in before):
            return [
                f"{name} ({unit})" if parse_unit(unit) else name
                for name, unit in zip(before, units, strict=True)
            ]
    return None if width == 1 and (len(last) > 1 or re.search(r"[:=]", last[0])) else last


def _is_clock(table: Table, column: int) -> bool:
    cells = [table.row(row)[column] for row in range(0, len(table), len(table) // 100 + 1)]
    if table.width == 1:
        return False
    if table.header and (name := table.header[column]) and (names_time(name) or names_counter(name)):
        return True
    if 2 * sum(bool(re.search(r"\d:\d\d", cell)) for cell in cells) > len(cells):
        return True
    return _rises(np.array([to_number(cell, "." if "." in cell else ",") for cell in cells]))


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    up, down = int((steps > 0).sum()), int((steps < 0).sum())
    # A signal's whole part seldom changes either, but it falls as often as it rises.
    return bool(down < 0.03 * len(steps) and up > max(3, 2 * down))
