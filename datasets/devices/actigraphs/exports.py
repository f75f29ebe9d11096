"""Which vendor's export a file is. Each vendor's `read` gives None for a file without its signature."""

from collections.abc import Iterable
from pathlib import Path

from ....common.errors import InputError
from ...formats.text.lines import TextFile, open_text, read_text
from ...formats.text.options import TextOptions
from . import actical, actigraph, actiware, actiwatch, acttrust, agd, geneactiv, motionwatch, unread
from .epochs import Export, stated_epoch
from .preamble import epoch_table

_VENDORS = (actiwatch, actigraph, actiware, actical, acttrust, geneactiv, motionwatch)
_HEAD_BYTES = 16_384


def read_export(file: TextFile, names: Iterable[str]) -> Export | None:
    """None if the file is no vendor's. A row that holds one of `names` is its header."""
    known = list(names)
    return next(filter(None, (vendor.read(file, known) for vendor in _VENDORS)), None)


def open_epochs(path: Path, root: Path, options: TextOptions, names: Iterable[str]) -> Export:
    """A vendor's file, or else any table, found in `root`."""
    try:
        head = b""
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as stream:
                head = stream.read(_HEAD_BYTES)
        unread.refuse(path, head)
        if export := agd.read(path, head):
            return export
        file = geneactiv.open_padded(path, head)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if file is None:
        file = read_text(path, options) if path.suffix.lower() == ".mtn" else open_text(path, root, options)
    known = list(names)
    if export := read_export(file, known):
        return export
    table = epoch_table(file, known)
    return Export(table, epoch=stated_epoch(file, table))
