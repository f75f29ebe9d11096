"""Weka's ARFF and sktime's `.ts`, which put `@` declarations above comma-separated rows."""

import re
from collections import Counter
from dataclasses import replace

from ....common.errors import InputError
from .delimited import is_comment
from .lines import TextFile
from .table import Table, parse_table

_ATTRIBUTE = re.compile(r"""@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""", re.IGNORECASE)


def is_series_file(file: TextFile) -> bool:
    """Whether the first line with content is an ARFF or `.ts` declaration."""
    first = next((line.strip().lower() for line in file.lines if line.strip() and not is_comment(line)), "")
    return (
        re.match(r"@(relation|attribute|problemname|timestamps|univariate|classlabel|data)\b", first)
        is not None
    )


def parse_series(file: TextFile) -> Table:
    """The rows below `@data`, with a header in which a declared class is named `label`."""
    start = next((i + 1 for i, line in enumerate(file.lines) if line.strip().lower() == "@data"), None)
    if start is None:
        raise InputError(f"{file.path}: has no @data line. Check that it was saved completely.")
    declarations = [" ".join(line.split()) for line in file.lines[:start] if line.lstrip().startswith("@")]
    attributes = [match for line in declarations if (match := _ATTRIBUTE.fullmatch(line))]
    rows = file.lines[start:]
    if attributes:
        header, rows = _arff(file, attributes, rows)
    else:
        header, rows = _ts(file, [line.lower() for line in declarations], rows)
    # The header takes the place of @data, so that every row keeps its line number.
    lines = [*[""] * (start - 1), ",".join(f'"{name}"' for name in header), *rows]
    return parse_table(replace(file, lines=lines), names=header, delimiter=",")


def _arff(file: TextFile, attributes: list[re.Match[str]], rows: list[str]) -> tuple[list[str], list[str]]:
    if any(row.lstrip().startswith("{") for row in rows) or any(
        a[2].lower() == "relational" for a in attributes
    ):
        raise InputError(
            f"{file.path}: sparse and relational ARFF are not read. Save it as plain ARFF or CSV."
        )
    names = [attribute[1].strip("'\"").replace('"', "") for attribute in attributes]
    nominal = [attribute[2].startswith("{") for attribute in attributes]
    if nominal[-1] and sum(nominal) == 1 and not re.search("subject|patient|label", " ".join(names), re.I):
        names[-1] = "label"
    return names, [row if '"' in row else row.replace("'", '"') for row in rows]


def _ts(file: TextFile, declarations: list[str], rows: list[str]) -> tuple[list[str], list[str]]:
    content = [row for row in rows if row.strip() and not is_comment(row)] or [""]
    labelled = any(line.startswith("@classlabel true") for line in declarations)
    if not any(line.startswith("@classlabel") for line in declarations):
        labelled = ":" in content[0]
    if "@timestamps true" in declarations or content[0].rstrip(": ").count(":") > labelled:
        raise InputError(
            f"{file.path}: only .ts files of one channel without time stamps are read. Export one lead."
        )
    length = Counter(row.partition(":")[0].rstrip(", ").count(",") + 1 for row in content).most_common(1)[0][
        0
    ]
    names = [f"sample{i}" for i in range(length)] + ["label"] * labelled
    return names, [row.replace(":", ",") + ("," if labelled and ":" not in row else "") for row in rows]
