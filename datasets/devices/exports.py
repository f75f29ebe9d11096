"""Which vendor's export a file is. Each vendor's `read` gives None for a file without its signature."""

from collections.abc import Iterable

from ..formats.text.lines import TextFile
from . import actigraph, actiwatch
from .epochs import Export

_VENDORS = (actiwatch.read, actigraph.read)


def read_export(file: TextFile, names: Iterable[str]) -> Export | None:
    """None if the file is no vendor's. A row that holds one of `names` is its header."""
    known = list(names)
    return next(filter(None, (read(file, known) for read in _VENDORS)), None)
