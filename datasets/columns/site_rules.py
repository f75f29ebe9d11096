"""What a site says about its own columns. No setting of a run loosens it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ...common.errors import RefusalError
from ..discovery import AmbiguousError
from ..formats.text.headers import name_key
from ..formats.text.table import Table
from ..records import LEVEL_MARK
from ..remarks import Call, carrying
from .person import identifies

# As `person`, these say that each row, file or folder is another person.
EACH_ROW, EACH_FILE, EACH_FOLDER = "row", "file", "folder"

# The settings that choose what is learnt, and their values that name no column.
_CHOOSING = ("label_column", "columns", "categories", "levels", "count_column", "axes")
_NO_COLUMN = ("auto", "none", "first", "last")


@dataclass
class SiteRules:
    """The site's say on how its files are read, and what came of it in the last read.

    Attributes:
        person: The column that names the person, or `EACH_ROW`, `EACH_FILE` or `EACH_FOLDER`.
        columns: The only columns that may be features, categories or the label; None allows all.
        keep_person: Whether the person that a reader finds by itself beats the run's settings.
        by_name_only: No column's values decide its role, so that no record changes how another is read.
        overruled: The run's `subject_column` was set aside.
        unvouched: Only the run's settings say who the people are.
    """

    person: str | None = None
    columns: tuple[str, ...] | None = None
    keep_person: bool = False
    by_name_only: bool = False
    overruled: bool = field(default=False, init=False, compare=False)
    unvouched: bool = field(default=False, init=False, compare=False)

    @contextmanager
    def applied(self) -> Iterator["SiteRules"]:
        """Make every reader in this thread obey these rules, and start `overruled` and `unvouched` anew."""
        self.overruled = self.unvouched = False
        token = _IN_FORCE.set(self)
        try:
            with carrying(_findings):
                yield self
        finally:
            _IN_FORCE.reset(token)

    @property
    def person_column(self) -> str | None:
        """The site's name for the column of people, if it gives one."""
        return (
            None if not self.person or self.each or self.person.lower() in ("auto", "none") else self.person
        )

    @property
    def each(self) -> str | None:
        """`EACH_ROW`, `EACH_FILE` or `EACH_FOLDER`, if that is what the site says."""
        word = (self.person or "").lower()
        return word if word in (EACH_ROW, EACH_FILE, EACH_FOLDER) else None

    @property
    def binds_person(self) -> bool:
        """Whether the site, not the run, says who the people are."""
        return bool(self.keep_person or self.each or self.person_column)

    def is_person(self, name: str) -> bool:
        """Whether a column names a person, by the site's word or by a name that we recognise."""
        own = self.person_column
        return identifies(name) or (own is not None and name_key(name) == name_key(own))

    def allows(self, name: str) -> bool:
        """Whether `columns` lets a column be used."""
        return self.columns is None or name_key(name) in map(name_key, self.columns)


_IN_FORCE: ContextVar[SiteRules | None] = ContextVar("site_rules", default=None)


def in_force() -> SiteRules | None:
    """The rules under which files are being read; None outside an agent."""
    return _IN_FORCE.get()


def _findings() -> Call:
    rules = in_force() or SiteRules()
    return partial(_learn, rules.overruled, rules.unvouched)


def _learn(overruled: bool, unvouched: bool) -> None:
    if rules := in_force():
        rules.overruled |= overruled
        rules.unvouched |= unvouched


def site_names() -> tuple[str, ...]:
    """The site's name for its column of people, if it gives one, by which a header is known."""
    rules = in_force()
    return (rules.person_column,) if rules and rules.person_column else ()


def check_settings(settings: object, rules: SiteRules) -> None:
    """Refuse settings that ask for a column which the site keeps. The reason quotes only the settings.

    Raises:
        RefusalError: A label, category or feature names a person, or is not among the site's columns.
    """
    for setting in _CHOOSING:
        value = getattr(settings, setting, ())
        for given in (value,) if isinstance(value, str) else value or ():
            name = str(given).partition("=" if setting == "levels" else LEVEL_MARK)[0].strip()
            if isinstance(value, str) and name.lower() in _NO_COLUMN:
                continue
            if rules.is_person(name):
                raise RefusalError(
                    f"'{name}' names a person, so it is never a label, category or feature. "
                    f"Take it out of {setting}."
                )
            # An axis or a position stands for a column that only the header shows, so the reader checks it.
            if setting not in ("count_column", "axes") and not rules.allows(name):
                raise RefusalError(
                    f"this site does not allow the column '{name}'. Take it out of {setting}, or ask the "
                    "site to add it to the columns of its policy."
                )


def usable(name: str) -> bool:
    """Whether a column, or an indicator of one of its levels, may be learnt from."""
    rules, column = in_force() or SiteRules(), name.partition(LEVEL_MARK)[0]
    return not rules.is_person(column) and rules.allows(column)


def check_usable(path: Path, names: Iterable[str]) -> None:
    """Refuse the first of these columns that may not be learnt from."""
    rules = in_force() or SiteRules()
    for name in (name.partition(LEVEL_MARK)[0] for name in names):
        if rules.is_person(name):
            raise AmbiguousError(
                f"{path}: '{name}' names a person, so it is never a label, category or feature. Choose "
                "another column, or rename it if it holds something else."
            )
        if not rules.allows(name):
            raise AmbiguousError(
                f"{path}: the site does not allow the column '{name}'. Choose another, or add it to the "
                "columns of the site's policy."
            )


def check_signal(table: Table, columns: Iterable[int], *, time: int | None = None) -> None:
    """At a site, refuse columns of samples that it keeps. With no header, a column's name is its number."""
    if (rules := in_force()) is None:
        return
    names = table.header or [str(column + 1) for column in range(table.width)]
    check_usable(table.path, [names[column] for column in columns])
    if time is not None and rules.is_person(names[time]):
        check_usable(table.path, [names[time]])
