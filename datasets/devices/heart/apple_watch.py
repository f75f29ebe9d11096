"""The ECG of Apple Health's export. Its keys are in the phone's language, so only the values are read."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace

from ....common.errors import InputError
from ...formats.text.lines import TextFile
from ...formats.text.table import parse_table
from .export import EcgExport

_PREAMBLE_LINES = 24
_MODEL = re.compile(r"Watch\d+[,.;]\d+")
_MICROVOLTS = re.compile(r'.+[,;\t]"?([\u03bcu\ufffd]V|\xc2\u03bcV|\u043c\u043a\u0412)"?[,;\t]*')
_RATE = re.compile(r'[^,;\t]+[,;\t] ?"?(\d{3}(?:[.,]\d+)?) ?[^\W\d][^\d]*')
_SAMPLE = re.compile(r"[+-]?\d[\d.,]*(?:[eE][+-]?\d+)?")
# Typographic and Arabic signs, digit groups, quotes, and the marks of right-to-left text.
_PLAIN = str.maketrans("\u2212\u2013\u066b;", "--.,", " \xa0\u202f\u066c'\u2019\"\u200e\u200f\u061c\t")


def read_ecg(file: TextFile) -> EcgExport | None:
    """One lead in microvolts. The name and the date of birth above it are not kept."""
    top = [unicodedata.normalize("NFKC", line).strip() for line in file.lines[:_PREAMBLE_LINES]]
    start = next((index for index, line in enumerate(top) if _SAMPLE.fullmatch(_plain(line))), 0)
    top = [re.sub("[\u200e\u200f\u061c]", "", line) for line in top[:start]]
    rates = [match[1] for line in top if (match := _RATE.fullmatch(line.replace("\u066b", ".")))]
    blank_lines = sum(not line.strip(",;\t") for line in top)
    laid_out = start > 9 and blank_lines > 1 and rates and any(map(_MICROVOLTS.fullmatch, top))
    if not laid_out and not any(map(_MODEL.search, top)):
        return None
    if not rates:
        raise InputError(f"{file.path}: an Apple Watch ECG without its sample rate. Export it again.")
    cells = [_plain(line) for line in file.lines[start:]]
    # A decimal comma is not quoted, so a sample looks like two cells.
    marks = Counter(re.sub(r"[^.,]", "", cell)[-1:] for cell in cells)
    group = "." if marks[","] > marks["."] else ","
    cells = [cell.replace(group, "").replace(",", ".") for cell in cells]
    lines = [*[""] * (start - 1), "ECG (uV)", *cells]
    table = parse_table(replace(file, lines=lines, decimal_mark="."), delimiter="\t")
    return EcgExport("Apple Watch ECG", table, (0,), rate=float(rates[-1].replace(",", ".")))


def _plain(line: str) -> str:
    return line.translate(_PLAIN).rstrip(",")
