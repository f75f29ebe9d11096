"""The table that `data split` writes. Its first columns are fixed, so no setting is needed to read it."""

import csv
import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.cells import cell_text, text_cell
from ...common.files import write_atomic
from ..columns.classes import class_name, order_classes
from ..columns.options import TableOptions
from ..columns.sheets import PREPARED_NAMES, usable_label
from ..columns.site_rules import usable
from ..discovery import skipped_lines
from ..formats.text.table import Table
from ..records import LEVEL_MARK, UNLABELLED, Records
from ..remarks import chose
from .cells import read_numbers


def write_visits(records: Records, folder: Path) -> None:
    """Write `visits.csv`, which reads back alike under default or original options, into a folder."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow([*PREPARED_NAMES, *map(text_cell, records.features)])
    rows = zip(records.x.tolist(), records.y, records.subjects.tolist(), records.times.tolist(), strict=True)
    for number, (values, label, subject, time) in enumerate(rows, 1):
        writer.writerow(
            [
                number,
                text_cell(subject),
                "" if label == UNLABELLED else text_cell(records.classes[label]),
                "" if np.isnan(time) else repr(time),
                "yes" if records.synthetic else "no",
                *("" if np.isnan(value) else f"{value:.9g}" for value in values),  # the same float32 again
            ]
        )
    write_atomic(folder / "visits.csv", stream.getvalue().encode("utf-8-sig", errors="replace"), private=True)


def is_prepared(table: Table) -> bool:
    """Whether `write_visits` wrote this table."""
    return (table.header or ())[: len(PREPARED_NAMES)] == PREPARED_NAMES


def read_prepared(table: Table, options: TableOptions, *, whole: bool = False) -> Records:
    """Read the features that may be learnt from, or the `whole` lot. Labels are class names already."""
    header = [cell_text(name) for name in table.header or ()]
    columns = [c for c in range(len(PREPARED_NAMES), table.width) if whole or usable(header[c])]
    cells = [""] * len(table) if usable_label(table, 2) is None else table.text(2)
    labels = [class_name(cell_text(cell)) for cell in cells]
    codes = options.missing_in("label", options.label_column)
    labels = ["" if label in codes else label for label in labels]
    classes = order_classes(filter(None, (*labels, *options.known_classes()))) if any(labels) else ()
    # A code for all columns must not blank the 0 or 1 of a level.
    own = [() if LEVEL_MARK in header[c] else options.missing_in(header[c]) for c in columns]
    x, _, notes = read_numbers(table, header, columns, may_be_text=False, codes=own)
    chose(
        table.path, format="table that vitalfed wrote", person="column 'subject'", columns={"label": "label"}
    )
    return Records.of(
        x,
        np.array([classes.index(label) if label else UNLABELLED for label in labels]),
        classes=classes,
        source=str(table.path),
        subjects=[cell_text(cell) for cell in table.text(1)],
        times=table.numbers([3])[:, 0],
        features=[header[column] for column in columns],
        skipped=[*skipped_lines(table.path, table.left_out), *notes],
        synthetic="yes" in table.text(4),
    )


def with_classes(records: Records, classes: tuple[str, ...]) -> Records:
    """The same labels as positions in a longer list of classes."""
    positions = np.array([*map(classes.index, records.classes), UNLABELLED])
    return replace(records, y=positions[records.y], classes=classes)
