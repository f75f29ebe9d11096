"""CamNtech's MotionWatch: MotionWare's table, and its own `.mtn` file."""

import re
from dataclasses import replace
from xml.etree import ElementTree

from ....common.errors import InputError
from ...formats.text.lines import TextFile
from ...formats.text.table import parse_table
from .epochs import CLOCK, Export, clock_seconds, joined, stated_epoch
from .preamble import epoch_table

_LINES_ABOVE = 500
_MEND = "Export the raw data from MotionWare as CSV."


def read(file: TextFile, names: list[str]) -> Export | None:
    """None unless the file is MotionWare's XML, or has a column of MW counts."""
    if any("<motionfile" in line for line in file.lines[:3]):
        return _read_xml(file)
    top = file.lines[:_LINES_ABOVE]
    if not any(re.search(r"\(mw\scounts\)", line, re.IGNORECASE) for line in top):
        return None
    if len(users := [n for n, line in enumerate(file.lines, 1) if line.lstrip('"').startswith("UserID")]) > 1:
        raise joined(file, users[1])
    table = epoch_table(file, names)
    return Export(table, epoch=stated_epoch(file, table), format="MotionWare export", device="MotionWatch")


def _read_xml(file: TextFile) -> Export:
    text = "\n".join(file.lines)
    if "<!DOCTYPE" in text:  # it could define entities that fill the memory
        raise InputError(f"{file.path}: is not as MotionWare writes it. {_MEND}")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{file.path}: is damaged or cut short. Copy the file again.") from error
    starts = [item.text or "" for item in root.iterfind(".//property[name='=StartTime']/content")]
    channels = root.findall(".//channel[name='motion']")
    if len(channels) != 1 or len(starts) != 1:
        raise InputError(f"{file.path}: does not hold one recording with one start time. {_MEND}")
    start, epoch = re.search(CLOCK, starts[0]), channels[0].findtext("epoch", "")
    counts = channels[0].findtext("data[@encoding='text']", "").strip().rstrip(",")
    if not (start and counts and epoch.isdecimal()) or channels[0].findtext("offset", "0") != "0":
        raise InputError(f"{file.path}: stores its counts in a way that is not known. {_MEND}")
    lines = ["activity", *(count.strip() or "NA" for count in counts.split(","))]
    table = parse_table(replace(file, lines=lines), names=["activity"])
    return Export(table, clock_seconds(file, start[1]), float(epoch), "MotionWatch MTN", "MotionWatch")
