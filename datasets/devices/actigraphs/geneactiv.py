"""GENEActiv's CSV of epochs, whose columns have no names."""

import re
from dataclasses import replace
from pathlib import Path

from ....common.errors import InputError
from ...columns.time import CLOCK_NAMES
from ...formats.text.lines import MAX_BYTES, TextFile
from .epochs import BLOCK_LINES, Export, is_signed, stated_epoch
from .preamble import epoch_table

_SIGNATURE = r"^\W*device\stype\W+geneactiv"
_COLUMNS = (
    *("timestamp", "mean x", "mean y", "mean z", "mean lux", "button", "mean temperature"),
    *("SVM", "sd x", "sd y", "sd z", "peak lux"),
)
_RAW_ROW = re.compile(rb"^\d{4}-[\d: -]{15,}(?:,[\d.-]+){6}\r?$", re.MULTILINE)
_RAW = "holds raw acceleration. Make epochs of it with the GENEActiv software's Epoch Converter."


def open_padded(path: Path, head: bytes) -> TextFile | None:
    """The lines of an export whose block is padded with NULs. A raw one is refused by its first bytes."""
    if not re.match(_SIGNATURE.encode(), head, re.IGNORECASE):
        return None
    if _RAW_ROW.search(head[: head.rfind(b"\n")]):
        raise InputError(f"{path}: {_RAW}")
    if b"\0" not in head or path.stat().st_size > MAX_BYTES:
        return None
    return TextFile(
        path, re.split(r"\r?\n", path.read_bytes().replace(b"\0", b"").decode("latin-1")), legacy=True
    )


def read(file: TextFile, names: list[str]) -> Export | None:
    """None unless the first lines give the device's type as GENEActiv."""
    if not is_signed(file, _SIGNATURE):
        return None
    table = epoch_table(file, names)
    # The block describes the sensors in rows that look like a header.
    if table.find(*CLOCK_NAMES) is None:
        table = replace(table, header=None)
        if table.width == 7:
            raise InputError(f"{file.path}: {_RAW}")
        if table.width == len(_COLUMNS):
            table = replace(table, header=_COLUMNS)
    # The sum of the vector's magnitudes grows with the number of samples in an epoch.
    rate = re.search(r"frequency\W+(\d+(?:[.,]\d+)?)", "\n".join(file.lines[:BLOCK_LINES]), re.IGNORECASE)
    device = f"GENEActiv at {float(rate[1].replace(',', '.')):g} Hz" if rate else "GENEActiv"
    return Export(table, epoch=stated_epoch(file, table), format="GENEActiv epochs", device=device)
