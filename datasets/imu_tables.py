"""The table of a recording, read quickly where it holds nothing but plain numbers."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .tables import _JOINT, Table, parse_table
from .text_files import TextFile

_HEAD_LINES = 24


def parse_recording(file: TextFile, *, names: Collection[str]) -> Table:
    """What `parse_table` gives. It judges the first lines, and plain rows below them need no judging."""
    rest = file.lines[_HEAD_LINES : None if file.lines[-1] else -1]
    if rest and rest[0].count(",") > 1:
        cell, commas = r"[0-9.eE+-]++", rest[0].count(",")
        text = "\n".join(rest) + "\n"
        plain = re.compile(rf"(?:{cell}(?:,{cell}){{{commas}}}\n)++")
        if plain.fullmatch("\n".join([*file.lines[1:_HEAD_LINES], text])):
            head = parse_table(replace(file, lines=file.lines[:_HEAD_LINES]), names=names)
            if head.delimiter == "," and head.width == commas + 1:
                return replace(
                    head,
                    lines=np.append(head.lines, _HEAD_LINES + 1 + np.arange(len(rest))),
                    _rows=head._rows + text.replace(",", _JOINT).splitlines(),
                )
    return parse_table(file, names=names)
