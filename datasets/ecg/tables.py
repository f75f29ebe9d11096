"""Tables with one beat a row: UCR's txt, csv and tsv, ARFF, `.ts`, and what spreadsheets make of them."""

import csv
import io
from pathlib import Path

import numpy as np

from ...common.cells import cell_text, text_cell
from ...common.errors import InputError
from ...common.files import write_atomic
from ..columns.label import PLAIN_LABEL_NAMES
from ..columns.person import PERSON_NAMES
from ..columns.site_rules import site_names
from ..columns.unit import SECONDS, unit_of
from ..discovery import skipped_lines
from ..formats.text.lines import TextFile, read_text
from ..formats.text.numerals import is_missing
from ..formats.text.options import TextOptions
from ..formats.text.series import is_series_file, parse_series
from ..formats.text.table import Table, parse_table
from ..records import UNLABELLED, Records, Skipped
from ..remarks import Trace, chose, trace
from .columns import BeatColumns, find_columns
from .labels import classify
from .shape import BEAT_LENGTH, CLASSES, is_flat, normalise
from .text.rate import column_name

TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".tab", ".arff", ".ts", ".gz", ".xlsx", "")


def read_beat_table(
    path: Path, options: TextOptions, *, normal_label: str | None = None, label_column: str = "auto"
) -> Records:
    """Read one table into (n, 140) z-normalised beats. Rows that are no beat are listed in `skipped`."""
    return parse_beat_table(read_text(path, options), normal_label=normal_label, label_column=label_column)


def parse_beat_table(file: TextFile, *, normal_label: str | None, label_column: str) -> Records:
    """The same from a file's lines."""
    path, table = file.path, _parse(file)
    columns = find_columns(table, label_column)
    x = table.numbers(columns.samples)
    finite = np.isfinite(x).all(axis=1)
    x[~finite] = 0
    keep = ~is_flat(x)
    problems = [
        *table.left_out,
        *((line, "has a sample that is missing or is not a finite number") for line in table.lines[~finite]),
        *((line, "is flat") for line in table.lines[finite & ~keep]),
    ]
    if keep[-1] and _ends_in_a_summary(table, columns):
        keep[-1] = False
        problems.append((table.lines[-1], "sums up the others"))
    skipped = skipped_lines(path, problems)
    if not keep.any():
        raise InputError(
            f"{path}: no row is a usable beat; {' '.join(item.reason for item in skipped)} Export it again."
        )

    def text(column: int | None) -> list[str]:
        cells = [""] * len(table) if column is None else table.text(column)
        return [cell for cell, kept in zip(cells, keep, strict=True) if kept]

    times = None
    if columns.time is not None:
        unit = unit_of((table.header or ())[columns.time]) or "s"
        times = table.numbers([columns.time])[keep, 0] * SECONDS[unit]
        times[np.isinf(times)] = np.nan
        cells = zip(text(columns.time), times, strict=True)
        if odd := next((cell for cell, time in cells if np.isnan(time) and not is_missing(cell)), None):
            skipped.append(
                Skipped(str(path), f"times such as '{odd[:40]}' are not seconds; their beats have no time.")
            )
    y = classify(path, text(columns.label), normal_label)
    _show(table, columns, normal_label)
    trace(lambda: _picture(path, x[keep], y))
    return Records.of(
        normalise(x[keep]),
        y,
        classes=CLASSES,
        source=str(path),
        subjects=[cell_text(cell) for cell in text(columns.subject)],
        rows=table.places()[keep] + 1,
        times=times,
        skipped=skipped,
        synthetic=any(cell.lower() in ("true", "yes", "1") for cell in text(columns.synthetic)),
    )


def _parse(file: TextFile) -> Table:
    return (
        parse_series(file)
        if is_series_file(file)
        else parse_table(file, names=(*PLAIN_LABEL_NAMES, *PERSON_NAMES, *site_names()))
    )


def _show(table: Table, columns: BeatColumns, normal_label: str | None) -> None:
    first, last = (column_name(table, columns.samples[end]) for end in (0, -1))
    roles = {"label": columns.label, "time": columns.time}
    named = {role: column_name(table, column) for role, column in roles.items() if column is not None}
    person = "not known" if columns.subject is None else f"column '{column_name(table, columns.subject)}'"
    normal = f"normal beats have the label {normal_label or '1, N or normal'}; all others are abnormal"
    chose(
        table.path,
        format="beat table",
        columns={"samples": f"{first} to {last}", **named},
        person=person,
        note="no labels" if columns.label is None else normal,
    )


def _picture(path: Path, x: np.ndarray, y: np.ndarray) -> Trace:
    """The first two beats of each class."""
    names = (*CLASSES, "unlabelled")
    lines = {
        f"{names[label]} {number}": beat
        for label in np.unique(y).tolist()
        for number, beat in enumerate(normalise(x[np.flatnonzero(y == label)[:2]]), 1)
    }
    return Trace(path, np.arange(1, BEAT_LENGTH + 1), lines, "Standard deviations", "Sample")


def _ends_in_a_summary(table: Table, columns: BeatColumns) -> bool:
    last = table.row(len(table) - 1)
    names = (last[column] for column in (columns.label, columns.subject) if column is not None)
    return next(filter(None, names), "").lower().rstrip(":") in ("total", "sum", "mean", "average")


def write_beat_table(records: Records, path: Path) -> None:
    """Write beats under names and labels that need no setting to be read back exactly."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    marked = ["synthetic"] * records.synthetic
    writer.writerow(["label", "subject", "time", *marked, *(f"s{i}" for i in range(BEAT_LENGTH))])
    for beat, label, subject, time in zip(records.x, records.y, records.subjects, records.times, strict=True):
        writer.writerow(
            [
                "" if label == UNLABELLED else CLASSES[label],
                text_cell(str(subject)),
                "" if np.isnan(time) else repr(float(time)),
                *["yes"] * records.synthetic,
                *(f"{value:.9g}" for value in beat.tolist()),  # nine digits give back the same float32
            ]
        )
    # Without the byte-order mark, Excel reads names in the machine's code page.
    write_atomic(path, stream.getvalue().encode("utf-8-sig", errors="replace"), private=True)
