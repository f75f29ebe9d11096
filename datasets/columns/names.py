"""Finding a column by its name, and naming columns in a message."""

import re
import shlex
from collections.abc import Sequence

from ...common.errors import InputError
from ..formats.text.headers import name_key
from ..formats.text.table import Table


def words(name: str) -> list[str]:
    """The words of a name in lower case: `deviceId_2` gives `device` and `id`."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def find_name(names: Sequence[str], wanted: str) -> int | None:
    """The position of a name in any case, or else of the only one that differs just in punctuation."""
    for spell in (str, str.casefold, name_key):
        key = spell(wanted.strip())
        found = [index for index, name in enumerate(names) if spell(name) == key]
        if key and len(found) == 1:
            return found[0]
    return None


def find_role(names: Sequence[str], wanted: str) -> int | None:
    """`find_name`, or else the column of this number from 1, if it shares its name with another."""
    column = find_name(names, wanted)
    if column is None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        keys = [name_key(name) for name in names]
        return int(wanted) - 1 if keys.count(keys[int(wanted) - 1]) > 1 else None
    return column


def listed(names: Sequence[str], most: int = 8) -> str:
    """Some names in quotes, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name[:40]}'" for name in names[:most]) + more


def as_setting(setting: str, values: Sequence[str]) -> str:
    """A setting as it is typed in a shell, for a message."""
    return f"--set {shlex.quote(f'{setting}=' + ','.join(values))}"


def column_at(table: Table, name: str) -> int | None:
    """The column that a setting gives by its name, or by its number from 1."""
    column = find_name(table.header or (), name)
    if column is None and name.isdecimal() and 1 <= int(name) <= table.width:
        return int(name) - 1
    return column


def set_column(table: Table, name: str, setting: str) -> int | None:
    """The same for a column that must be there; None if the setting is `auto`."""
    if name.lower() == "auto":
        return None
    if (column := column_at(table, name)) is None:
        raise lacks(table, f"column '{name}'", f"Set {setting}, by name or number")
    return column


def lacks(table: Table, what: str, mend: str) -> InputError:
    """The error for a column that is not there, which shows those that are."""
    has = f"its columns are {listed(table.header)}" if table.header else f"it has {table.width} and no header"
    return InputError(f"{table.path}: has no {what}; {has}. {mend}.")
