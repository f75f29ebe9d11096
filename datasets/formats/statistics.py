"""An SPSS, Stata or SAS file as tab-separated lines, with its value labels and missing codes."""

import json
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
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

_CALL = """
import json, os, sys, pyreadstat
function, path, arguments = json.load(sys.stdin)
answer = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
data, meta = getattr(pyreadstat, function)(path, output_format="dict", **arguments)
found = {
    "columns": {name: list(data.get(name, ())) for name in meta.column_names},
    "rows": meta.number_rows or 0,
    "titles": meta.column_names_to_labels,
    "formats": meta.variable_to_label,
    "labels": {name: list(own.items()) for name, own in meta.value_labels.items()},
}
with answer:
    answer.write(json.dumps(found, default=lambda value: value.isoformat()))
"""
_MOST_CELLS = 50_000_000
_NO_ANSWER = re.compile(
    r"(value |data )?missing( value| data)?|unknown|refused|declined|no (answer|response|data)|n/?a"
    r"|(don.?t|do not) know|not (known|done|measured|recorded|assessed|answered|asked|available|applicable)",
    re.IGNORECASE,
)
_UNIT = re.compile(r".*[(\[]([^()\[\]]+)[)\]]\s*")


def statistics_lines(path: Path, encoding: str) -> tuple[list[str], tuple[str, ...]]:
    """The lines, of which the first names the variables; and any unit in each one's label, `Weight (kg)`."""
    if find_spec("pyreadstat") is None:
        raise InputError(
            f"{path}: reading SPSS, Stata and SAS files needs the statistics extra: "
            "pip install '.[statistics]'. Or export the file as CSV."
        )
    kind, function = STATISTICS[path.suffix.lower()]
    given = {"encoding": encoding} if encoding != "auto" and function != "read_por" else {}
    head = _read(path, kind, function, metadataonly=True, **given)
    width = max(len(head["columns"]), 1)
    _check_size(path, width, head["rows"])
    # Some formats do not state their number of rows.
    found = _read(path, kind, function, row_limit=_MOST_CELLS // width + 1, **given)
    data, labels = found["columns"], found["labels"] or _catalogue(path, given)
    _check_size(path, width, max(map(len, data.values()), default=0))
    columns = [_cells(path, data[name], dict(labels.get(found["formats"].get(name), ()))) for name in data]
    matches = (_UNIT.fullmatch(found["titles"].get(name) or "") for name in data)
    lines = [tab_line(row) for row in (data, *zip(*columns, strict=True))]
    return lines, tuple(match[1].strip() if match else "" for match in matches)


def _read(path: Path, kind: str, function: str, **arguments: Any) -> dict[str, Any]:
    """Call pyreadstat in a process of its own, since a damaged file can crash its C library."""
    call = json.dumps((function, str(path), arguments)).encode()
    done = subprocess.run(
        [sys.executable, "-P", "-W", "ignore", "-c", _CALL], input=call, capture_output=True
    )
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        cause = last.rpartition("Error: ")[2].rstrip(".")[:200] if done.returncode == 1 else "it is damaged"
        raise InputError(
            f"{path}: cannot be read as {kind}: {cause}. Check that it was copied whole, set encoding, or "
            "export it as CSV."
        )
    return dict(json.loads(done.stdout))


def _check_size(path: Path, columns: int, rows: int) -> None:
    check_columns(path, columns, rows=rows + 1)
    check_lines(path, rows)
    if columns * rows > _MOST_CELLS:
        raise InputError(f"{path}: has more than {_MOST_CELLS:,} cells. Keep only the variables needed.")


def _catalogue(path: Path, given: Mapping[str, str]) -> dict[str, Any]:
    """SAS keeps value labels in a file of their own."""
    for file in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if path.suffix.lower() == ".sas7bdat" and file.is_file():
            chose(file, format="SAS value labels")
            return dict(_read(file, "SAS value labels", "read_sas7bcat", **given)["labels"])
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
        case _:
            return " ".join(str(value).replace("\0", "").split())
