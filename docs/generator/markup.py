"""The pieces of Markdown that the generated pages share."""

import re
import textwrap
from collections.abc import Iterable, Sequence

NOTICE = (
    "<!-- `make docs` writes this page from the code. Change the code or docs/generator/, not this file. -->"
)


def page(*blocks: str) -> str:
    """A whole file. Empty blocks are left out."""
    return "\n\n".join(textwrap.dedent(block).strip("\n") for block in (NOTICE, *blocks) if block) + "\n"


def text(words: str) -> str:
    """Words from the code, in one line. Outside backticks, nothing in them is taken for Markdown."""
    parts = " ".join(words.split()).split("`")
    parts[::2] = [re.sub(r"([<*])", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table, or nothing if there are no rows."""
    if not (body := list(rows)):
        return ""
    lines = [header, ["---"] * len(header), *body]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def link(title: str) -> str:
    """A link to a heading of the same page."""
    anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
    return f"[{title}](#{anchor})"


def listed(items: Sequence[str], last: str = "and") -> str:
    """Such as `a, b and c`."""
    return f" {last} ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))
