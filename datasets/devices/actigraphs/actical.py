"""Actical's list export, whose header runs over several lines."""

import numpy as np

from ...formats.text.lines import TextFile
from .epochs import Export, is_signed, stated_epoch
from .preamble import epoch_table, last_section


def read(file: TextFile, names: list[str]) -> Export | None:
    """None unless the first lines name Actical's export."""
    if not is_signed(file, r"^\W*actical\s.{0,20}export"):
        return None
    table = epoch_table(file, names, after=last_section(file))
    epoch = stated_epoch(file, table)
    # Its times have no seconds, so only this column shows epochs shorter than a minute.
    if (elapsed := table.find("elapsed", "elapsed seconds")) is not None and len(table) > 1:
        epoch = float(np.median(np.diff(table.numbers([elapsed])[:100, 0])))
    return Export(table, epoch=epoch, format="Actical export", device="Actical")
