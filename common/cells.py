"""Text that stays text in a spreadsheet that opens a CSV file, and in a terminal."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def text_cell(value: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Not for numbers."""
    return f"'{value}" if _needs_guard(value) else value


def cell_text(cell: str) -> str:
    """Undo `text_cell`. An apostrophe that `text_cell` would not have written is kept."""
    return cell[1:] if cell.startswith("'") and _needs_guard(cell[1:]) else cell


def printable(text: str) -> str:
    """One line that cannot steer a terminal, for text that someone else chose."""
    return "".join(char if char.isprintable() else " " for char in text)


def _needs_guard(value: str) -> bool:
    # Text that already looks guarded is guarded again, so that the inverse is exact.
    bare = value.lstrip("'")
    return bare[:1].isspace() or bare.startswith(_FORMULA_STARTS)
