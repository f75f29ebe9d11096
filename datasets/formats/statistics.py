"""An SPSS, Stata or SAS file as tab-separated lines, with its value labels and missing codes."""

import datetime as dt
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..remarks import chose
from .limits import check_columns, check_lines
from .workbook import tab_line

# For each suffix, the format and pyreadstat's function.
STATISTICS = {
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS portable", "read_por"),
    ".dta": ("Stata", "read_dta"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS transport", "read_xport"),
}

_MOST_CELLS = 50_000_000
_NO_ANSWER = re.compile(
    r"(value |data )?missing( value| data)?|unknown|refused|declined|no (answer|response|data)|n/?a"
    r"|(don.?t|do not) know|not (known|done|measured|recorded|assessed|answered|asked|available|applicable)",
    re.IGNORECASE,
)
_UNIT = re.compile(r".*[(\[]([^()\[\]]+)[)\]]\s*")


def statistics_lines(path: Path, encoding: str) -> tuple[list[str], tuple[str, ...]]:
    """The lines, of which the first names the variables; and any unit in each one's label, `Weight (kg)`."""
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            f"{path}: reading SPSS, Stata and SAS files needs the statistics extra: "
            "pip install '.[statistics]'. Or export the file as CSV."
        ) from error
    kind, function = STATISTICS[path.suffix.lower()]
    read = getattr(pyreadstat, function)
    given: dict[str, Any] = {"output_format": "dict"}
    if encoding != "auto" and function != "read_por":
        given["encoding"] = encoding
    try:
        with warnings.catch_warnings(action="ignore"):
            _, meta = read(str(path), metadataonly=True, **given)
            width = max(meta.number_columns, 1)
            _check_size(path, width, meta.number_rows or 0)
            # Some formats do not state their number of rows.
            data, meta = read(str(path), row_limit=_MOST_CELLS // width + 1, **given)
            labels = meta.variable_value_labels or _catalogue(pyreadstat, path, meta, given.get("encoding"))
    except InputError:
        raise
    except Exception as error:  # pyreadstat raises every kind on a damaged file
        raise InputError(
            f"{path}: cannot be read as {kind}: {str(error).rstrip('.')}. Check that it was copied whole, "
            "set encoding, or export it as CSV."
        ) from error
    _check_size(path, width, max(map(len, data.values()), default=0))
    columns = [_cells(path, data[name], labels.get(name, {})) for name in meta.column_names]
    matches = (_UNIT.fullmatch(meta.column_names_to_labels.get(name) or "") for name in meta.column_names)
    lines = [tab_line(row) for row in (meta.column_names, *zip(*columns, strict=True))]
    return lines, tuple(match[1].strip() if match else "" for match in matches)


def _check_size(path: Path, columns: int, rows: int) -> None:
    check_columns(path, columns, rows=rows + 1)
    check_lines(path, rows)
    if columns * rows > _MOST_CELLS:
        raise InputError(f"{path}: has more than {_MOST_CELLS:,} cells. Keep only the variables needed.")


def _catalogue(pyreadstat: Any, path: Path, meta: Any, encoding: str | None) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a file of their own."""
    for file in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if path.suffix.lower() == ".sas7bdat" and file.is_file():
            formats = pyreadstat.read_sas7bcat(str(file), encoding=encoding, output_format="dict")[
                1
            ].value_labels
            chose(file, format="SAS value labels")
            return {name: formats.get(own, {}) for name, own in meta.variable_to_label.items()}
    return {}


def _cells(path: Path, values: Sequence[Any], labels: Mapping[Any, str]) -> list[str]:
    """Labels stand for their codes only if every value has one; a scale may label just its ends."""
    present = {value for value in values if _text(value)}
    absent = {code for code in present if _NO_ANSWER.fullmatch(labels.get(code, "").strip())}
    worded = all(labels.get(code) for code in present - absent)
    if absent:
        chose(path, note="codes with a label such as 'missing' or 'refused' are missing")
    if worded and present - absent:
        chose(path, note="value labels stand for their codes")
    cells = {code: _text(labels[code] if worded else code) for code in present - absent}
    return [cells.get(value, "") for value in values]


def _text(value: Any) -> str:
    match value:
        case None:
            return ""
        case float():
            return "" if value != value else str(int(value)) if value.is_integer() else repr(float(value))
        case dt.date() | dt.time():
            return value.isoformat()
        case _:
            return " ".join(str(value).replace("\0", "").split())
