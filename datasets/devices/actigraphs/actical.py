"""Actical's list export, whose header runs over several lines."""

from ...formats.text.lines import TextFile
from .epochs import Export, is_signed, stated_epoch
from .preamble import epoch_table, last_section


def read(file: TextFile, names: list[str]) -> Export | None:
    """None unless the first lines name Actical's export."""
    if not is_signed(file, r"^\W*actical\s.{0,20}export"):
        return None
    table = epoch_table(file, names, after=last_section(file))
    return Export(table, epoch=stated_epoch(file, table), format="Actical export", device="Actical")
