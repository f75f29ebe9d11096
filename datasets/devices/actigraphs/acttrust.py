"""The report of Condor's ActTrust."""

import math
import re

from ...formats.text.lines import TextFile
from .epochs import BLOCK_LINES, Export, is_signed
from .preamble import epoch_table


def read(file: TextFile, names: list[str]) -> Export | None:
    """None unless the first lines name Condor's report."""
    if not is_signed(file, r"condor\sinstruments\sreport"):
        return None
    interval = re.search(r"^INTERVAL : ([1-9]\d{0,4})\b", "\n".join(file.lines[:BLOCK_LINES]), re.MULTILINE)
    epoch = float(interval[1]) if interval else math.nan
    return Export(epoch_table(file, names), epoch=epoch, format="ActTrust report", device="ActTrust")
