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
from ..formats.text.lines import read_text
from ..formats.text.numerals import is_missing
from ..formats.text.options import TextOptions
from ..formats.text.series import is_series_file, parse_series
from ..formats.text.table import Table, parse_table
from ..records import UNLABELLED, Records, Skipped
from .columns import BeatColumns, find_columns
from .labels import classify
from .shape import BEAT_LENGTH, CLASSES, is_flat, normalise

TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".tab", ".arff", ".ts", ".gz", ".xlsx", "")


def read_beat_table(
    path: Path, options: TextOptions, *, normal_label: str | None = None, label_column: str = "auto"
) -> Records:
    """Read one table into (n, 140) z-normalised beats. Rows that are no beat are listed in `skipped`."""
    table = _open(path, options)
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
    return Records.of(
        normalise(x[keep]),
        classify(path, text(columns.label), normal_label),
        classes=CLASSES,
        source=str(path),
        subjects=[cell_text(cell) for cell in text(columns.subject)],
        rows=table.places()[keep] + 1,
        times=times,
        skipped=skipped,
        synthetic=any(cell.lower() in ("true", "yes", "1") for cell in text(columns.synthetic)),
    )


def _open(path: Path, options: TextOptions) -> Table:
    file = read_text(path, options)
    return (
        parse_series(file)
        if is_series_file(file)
        else parse_table(file, names=(*PLAIN_LABEL_NAMES, *PERSON_NAMES, *site_names()))
    )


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
