"""The text in a payload, and whether any of it could have come from a site's files."""

import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any, Literal, get_args, get_origin

import numpy as np

from ....datasets.records import Records
from ....protocol.payloads import Payload

_WORD = re.compile(r"[^\W\d_]+|\d+")
# A number this short is a place in a list, such as a layer's.
_SHORT_NUMBER = 3
# A shorter id would be found by chance in random bytes.
_SHORTEST_IN_BYTES = 6


def texts(value: object) -> Iterator[str]:
    """Every string in a value: keys and items, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for item in value.items():
            yield from texts(item)
    elif isinstance(value, tuple | list | set | frozenset):
        for item in value:
            yield from texts(item)


def free_texts(payload: Payload) -> Iterator[str]:
    """The strings of a payload that its type does not fix."""
    fields = type(payload).model_fields
    for name, value in vars(payload).items():
        if isinstance(value, np.ndarray | int | float | bytes | None):
            continue
        kind = fields[name].annotation if name in fields else None
        if get_origin(kind) is not Literal or value not in get_args(kind):
            yield from texts(value)


def arrays(value: object) -> Iterator[np.ndarray]:
    """Every array in a value, and its bytes as arrays."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, bytes):
        yield np.frombuffer(value, np.uint8)
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from arrays(item)


def words(strings: Iterable[str]) -> set[str]:
    """The runs of letters and the longer numbers in some strings, in lower case."""
    found = {word for text in strings for word in _WORD.findall(text.casefold())}
    return {word for word in found if not (word.isdecimal() and len(word) <= _SHORT_NUMBER)}


def is_own(kind: type) -> bool:
    """Whether a class is part of vitalfed."""
    return kind.__module__.startswith("vitalfed.")


def raised_by_own_code(error: BaseException) -> bool:
    """Whether vitalfed's code wrote an error."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith("vitalfed.")


def written_in(kind: type) -> set[str]:
    """The strings and names in the code of a third party's class and of its package."""
    packages = {own.__module__.partition(".")[0] for own in kind.__mro__ if not is_own(own)}
    packages -= sys.stdlib_module_names
    found: set[str] = set()
    for name, module in list(sys.modules.items()) if packages else ():
        if name.partition(".")[0] in packages:
            found.update(_written(vars(module), name))
    return found.union(*(_written(vars(own), own.__module__) for own in kind.__mro__ if not is_own(own)))


def _written(namespace: Mapping[str, Any], module: str, depth: int = 2) -> Iterator[str]:
    for name, value in list(namespace.items()):
        value = getattr(value, "__func__", value) if isinstance(value, classmethod | staticmethod) else value
        if isinstance(value, FunctionType) and value.__module__ == module:
            yield from _in_code(value.__code__)
        elif isinstance(value, type) and value.__module__ == module and depth:
            yield from _written(vars(value), module, depth - 1)
        elif not name.startswith("__") and (name.isupper() or isinstance(value, str | tuple | frozenset)):
            yield from texts(value)


def _in_code(code: CodeType) -> Iterator[str]:
    yield from (*code.co_names, *texts(code.co_consts))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _in_code(inner)


class Identifiers:
    """The ids of a site's people and the names of their files.

    Args:
        said: What the coordinator has written. Finding that would tell it who is here, so it is left out.
    """

    def __init__(self, records: Records, said: str) -> None:
        self._columns, self._said = (records.subjects, records.ids, records.sources), said.casefold()

    @cached_property
    def _known(self) -> frozenset[str]:
        subjects, ids, sources = (_distinct(column) for column in self._columns)
        people = {part.casefold() for own in subjects | ids for part in own.split("/")}
        files = {PurePath(own).stem.casefold() for own in sources}
        # A lone person or file is often called something like `data` or `ecg`.
        coded = {own for own in people | files if re.search(r"\d", own)}
        found = coded | (people if len(subjects | ids) > 1 else set())
        return frozenset(
            own for own in found if len(own) >= _SHORT_NUMBER + own.isdecimal() and own not in self._said
        )

    def in_text(self, text: str) -> bool:
        """Whether one of them stands in a text as whole words."""
        text = text.casefold()
        edges = [match.span() for match in _WORD.finditer(text)]
        return any(
            text[start:end] in self._known
            for n, (start, _) in enumerate(edges)
            for _, end in edges[n : n + 16]
        )

    def in_bytes(self, data: bytes) -> bool:
        """Whether one of the longer ones is spelled out in some bytes."""
        runs = re.findall(
            rb"[\x20-\x7e\xc2-\xdf\x80-\xbf]{%d,}" % _SHORTEST_IN_BYTES, data.replace(b"\0", b"")
        )
        text = b"\n".join(runs).decode(errors="ignore").casefold()
        return bool(runs) and any(own in text for own in self._known if len(own) >= _SHORTEST_IN_BYTES)


def _distinct(column: np.ndarray) -> set[str]:
    return set((column[:1] if column.strides == (0,) else column).tolist()) - {""}
