"""ActiGraph's CSV of counts, from ActiLife."""

import re
from dataclasses import replace

from ....common.errors import InputError
from ...formats.text.delimited import WHITESPACE
from ...formats.text.lines import TextFile
from ...formats.text.table import parse_table
from .epochs import BLOCK_LINES, CLOCK, Export, clock_seconds, is_signed


def read(file: TextFile, names: list[str]) -> Export | None:
    """None unless the first lines say that ActiGraph created the file."""
    if not is_signed(file, r"created\sby\sactigraph"):
        return None
    top = file.lines[:BLOCK_LINES]
    end = next((n for n, line in enumerate(top, 1) if re.fullmatch(r"[\s\"'=]*-{10,}[\s\",;|]*", line)), 0)
    block = "\n".join(top[:end]).replace("\xa0", " ")
    start, epoch = (
        re.search(rf"{name}[^\d\n]*{CLOCK}", block, re.IGNORECASE)
        for name in ("Start Time", "(?:Epoch|Cycle) Period")
    )
    if not (start and epoch):
        raise InputError(
            f"{file.path}: ActiGraph's header block lacks its Start Time, its Epoch Period or its last line "
            "of dashes. Export the file again."
        )
    if not (seconds := clock_seconds(file, epoch[1])):
        raise InputError(f"{file.path}: holds raw acceleration. Export counts in epochs from ActiLife.")
    table = parse_table(replace(file, lines=[""] * end + file.lines[end:]), names=names)
    if table.delimiter == WHITESPACE and table.header is None:
        raise InputError(f"{file.path}: may hold several epochs on a line. Export it as CSV from ActiLife.")
    return Export(table, clock_seconds(file, start[1]), seconds, "ActiGraph CSV", "ActiGraph")
