"""Actiware's export of an Actiwatch, in any language. The epochs are its last section."""

from ....common.errors import InputError
from ...formats.text.lines import TextFile
from .epochs import Export, is_signed, stated_epoch
from .preamble import epoch_table, last_section

# The first line names the program and its version: `Actiware-Exportdatei (Version 05.00 )`.
_SIGNATURE = r"^[^,;\t]{0,40}actiware[^,;\t]{0,40}[(\uff08][^,;\t]*\d"


def read(file: TextFile, names: list[str]) -> Export | None:
    """None unless the first lines name Actiware."""
    if not is_signed(file, _SIGNATURE):
        return None
    after = last_section(file)
    if after and any(
        word in file.lines[after - 1].lower() for word in ("stat", "estad", "mark", "marq", "marc")
    ):
        raise InputError(
            f"{file.path}: holds no epochs. Export it from Actiware with the epoch-by-epoch data."
        )
    table = epoch_table(file, names, after=after)
    return Export(table, epoch=stated_epoch(file, table), format="Actiware export", device="Actiwatch")
