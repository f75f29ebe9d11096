"""The lines of a text file, whatever its encoding, line ends and compression, or of a workbook's sheet."""

import codecs
import gzip
import io
import zlib
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from ....common.errors import InputError
from ...in_memory import held
from ..limits import MAX_LINES as MAX_LINES
from ..limits import check_lines, checked_blocks
from ..statistics import STATISTICS, statistics_lines
from ..workbook import sheet_lines
from .options import AUTO, DELIMITERS, ONE_COLUMN, TextOptions

MAX_BYTES = 2**30

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
# Old workbooks are opened in a folder too, since the reader can say what to do with them.
_BOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_DEVICES = (".rr", ".rri", ".ibi", ".ppi", ".ecg", ".awd")
_SUFFIXES = (".csv", ".tsv", ".psv", ".tab", ".txt", ".asc", ".dat", ".gz", "", *_DEVICES, *_BOOKS)
_EXPORTS = (".csv", ".tsv", ".xlsx")
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class TextFile:
    """Decoded lines without their ends.

    Attributes:
        legacy: The file is in some single-byte code page, so only its ASCII characters are certain.
        delimiter: Where it is known beforehand.
        decimal_mark: `.` or `,` where a setting has named it.
        format: What the file is, where it is not plain text.
        units: Each column's unit or nothing, where the first line is known to be the header.
    """

    path: Path
    lines: list[str]
    legacy: bool = False
    delimiter: str | None = None
    decimal_mark: str | None = None
    format: str = ""
    units: tuple[str, ...] = ()


def read_text(path: Path, options: TextOptions = AUTO) -> TextFile:
    """Read a plain or gzipped file, a workbook or a statistics package's file, within the limits."""
    if table := held(path):
        units = ("",) * table.named_columns
        return TextFile(path, table.lines, delimiter="\t", format="DataFrame", units=units)
    if known := STATISTICS.get(path.suffix.lower()):
        if path.is_file():
            _check_size(path, path.stat().st_size)
        lines, units = statistics_lines(path, options.encoding)
        return TextFile(path, lines, delimiter="\t", format=known[0], units=units)
    data, mark = _read(path), {"point": ".", "comma": ","}.get(options.decimal_mark)
    if data.startswith(_ZIP):
        lines, several = sheet_lines(path, data, options.sheet, limit=MAX_BYTES)
        delimiter, mark = ("\t", None) if several else (_set_delimiter(options, lines), mark)
        return TextFile(path, lines, delimiter=delimiter, decimal_mark=mark, format="workbook")
    text, legacy = _decode(path, data, options.encoding)
    del data
    if "\0" in text:
        raise InputError(f"{path}: not a text file: it holds binary data. Export it as CSV.")
    # Files that were joined end to end carry a byte-order mark each; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_lines(path, text.count("\n"))
    lines = text.split("\n")
    return TextFile(path, lines, legacy, _set_delimiter(options, lines), mark)


def _set_delimiter(options: TextOptions, lines: list[str]) -> str | None:
    """The setting, unless the file has no such character: a folder's label table may be written otherwise."""
    if options.delimiter == "none":
        return ONE_COLUMN
    mark = DELIMITERS.get(options.delimiter, options.delimiter)
    return mark if mark != "auto" and any(mark in line for line in lines) else None


def _read(path: Path) -> bytes:
    try:
        _check_size(path, path.stat().st_size)
        with path.open("rb") as stream:
            head = stream.peek(512)[:512]
            _refuse_other_formats(path, head)
            packed, blocks, size = head.startswith((_ZIP, _GZIP)), [], 0
            for block in iter(lambda: stream.read(2**20), b"") if packed else checked_blocks(path, stream):
                _check_size(path, size := size + len(block))
                blocks.append(block)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    data = b"".join(blocks)
    return _gunzip(path, data) if data.startswith(_GZIP) else data


def _gunzip(path: Path, data: bytes) -> bytes:
    try:
        # Measure first, so that a file that is too large never fills the memory.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            for _ in checked_blocks(path, stream):
                _check_size(path, stream.tell())
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short. Copy the file again.") from error


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path}: holds more than {MAX_BYTES / 2**20:,.0f} MB. Split it into several files.")


def _refuse_other_formats(path: Path, head: bytes) -> None:
    if path.suffix.lower() in (".edf", ".bdf"):
        raise InputError(f"{path}: not a table. Only ECG is read from EDF, and BDF must be converted to EDF.")
    if head.startswith(_OLD_EXCEL):
        raise InputError(
            f"{path}: an old or password-protected Excel workbook. Save it as plain .xlsx or CSV."
        )


def _decode(path: Path, data: bytes, code_page: str) -> tuple[str, bool]:
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    if encoding is None:
        even, odd = data[0:400:2], data[1:400:2]
        if odd.count(0) > 0.7 * len(odd) and 0 not in even:
            encoding = "utf-16-le"
        elif even.count(0) > 0.7 * len(even) and 0 not in odd:
            encoding = "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise InputError(f"{path}: the text is damaged or cut short. Save it again as UTF-8.") from error
    data = data.removeprefix(codecs.BOM_UTF8)
    if code_page == "auto":
        return data.decode("cp1252", errors="replace"), True
    try:
        return data.decode(code_page), False
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is not in {code_page}. Check the setting encoding.") from error


def named_like_a_table(file: Path) -> bool:
    """Whether a file that is found in a folder is opened as a table."""
    return file.suffix.lower() in (*_SUFFIXES, *STATISTICS)


def open_text(file: Path, root: Path, options: TextOptions) -> TextFile:
    """Read a file that was named itself, or that was found in `root` and is named like a table."""
    if file != root and not named_like_a_table(file):
        raise InputError(f"{file}: not a table, going by its name. If it is one, add .txt to the name.")
    if file != root and file.suffix.lower() in STATISTICS:
        before = (*_EXPORTS, *takewhile(file.suffix.lower().__ne__, STATISTICS))
        if twin := next(filter(Path.is_file, map(file.with_suffix, before)), None):
            raise InputError(f"{file}: is taken for a copy of {twin.name}. If it is none, rename it.")
    return read_text(file, options)
