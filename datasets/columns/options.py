"""The settings that say what a table's columns mean."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeVar

from pydantic import ValidationInfo, field_validator, model_validator

from ...common.settings import Settings, as_entries, later
from ...privacy.site_map import pairs
from ..formats.text.dates import DateOrder
from ..formats.text.options import TextOptions
from .classes import BANDS, class_name, order_classes
from .names import find_name

# The level into which a site folds the values of a category that too few of its people hold.
OTHER_LEVEL = "(other)"

S = TypeVar("S", bound=Settings)


class TableOptions(TextOptions):
    """How tables become records."""

    subject_column: str = "auto"
    """The column that names the person: a name, none, or auto to go by names and by values."""

    label_column: str = "auto"
    """The column of labels: a name, none, or auto for one such as label or a lone HAM-D or PHQ-9 score."""

    date_column: str = "auto"
    """The column of dates or visit numbers that orders a person's rows: a name, none or auto."""

    date_order: DateOrder = "auto"
    """How to read a date such as 01/02/2024, where no other date in its column settles it."""

    bands: Literal["auto", "none", "hamd", "phq9", "phq9-binary"] = "auto"
    """The bands that turn a score into a class; auto goes by the name of the column of labels."""

    classes: tuple[str, ...] = ()
    """All the class names, so that any other label is reported; by default those that are found."""

    columns: tuple[str, ...] = ()
    """The columns to use as features; by default all numeric ones but ids, dates and questionnaires."""

    exclude: tuple[str, ...] = ()
    """Columns that are never used as features."""

    categories: tuple[str, ...] = ()
    """Columns that become one 0-or-1 feature for each value. A site folds its rare values into one."""

    levels: tuple[str, ...] = later(())
    """The values of categories that the study expects, each as COLUMN=VALUE, such as sex=f,sex=m."""

    units: tuple[str, ...] = later(())
    """The units that the study wants, each as COLUMN=UNIT, such as age=years,chol=mg/dL."""

    ranges: tuple[str, ...] = later(())
    """Plausible values, each as COLUMN=LOW..HIGH, such as age=18..110. Any other counts as missing."""

    ill_class: str = later("")
    """Which of two classes counts as ill, and so is the one scored; by default their names decide."""

    missing: tuple[str, ...] = later(())
    """Codes that stand for no value in features and labels, each as CODE or COLUMN=CODE: 999,chol=0."""

    events: Literal["auto", "rows", "person"] = later("auto", before="rows")
    """auto joins a person's REDCap events that complete each other; rows joins no rows; person joins all."""

    recognise: Literal["all", "basic"] = later("all", before="basic")
    """basic knows people and ill classes only by the usual names, and takes <5 and 55% for text."""

    @field_validator("levels", "missing", "units", "ranges", mode="before")
    @classmethod
    def _from_a_table(cls, value: Any, info: ValidationInfo) -> Any:
        return as_entries(value, between=".." if info.field_name == "ranges" else None)

    @field_validator("units", "ranges")
    @classmethod
    def _one_for_each_column(cls, entries: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        said: dict[str, str] = {}
        for column, value in pairs(entries):
            if info.field_name == "ranges" and not (column and _ends(value)):
                raise ValueError("write each as COLUMN=LOW..HIGH with the lower first, such as age=18..110")
            if not (column and value):
                raise ValueError("write each as COLUMN=UNIT, such as age=years,chol=mg/dL")
            if said.setdefault(column.casefold(), value) != value:
                raise ValueError(f"'{column}' is given twice. Keep one")
        return entries

    @field_validator("missing")
    @classmethod
    def _code_or_column_and_code(cls, codes: tuple[str, ...]) -> tuple[str, ...]:
        if not all(part.strip() for code in codes for part in code.rsplit("=", 1)):
            raise ValueError("write each as CODE or COLUMN=CODE, such as 999,chol=0")
        return codes

    @field_validator("levels")
    @classmethod
    def _column_and_value(cls, levels: tuple[str, ...]) -> tuple[str, ...]:
        if not all(all(map(str.strip, level.partition("="))) for level in levels):
            raise ValueError("write each as COLUMN=VALUE, such as sex=f,sex=m")
        return levels

    @model_validator(mode="after")
    def _one_list_of_classes(self) -> Self:
        if self.classes and self.bands in BANDS:
            raise ValueError("bands and classes both name the classes. Set only one of them")
        return self

    def known_classes(self) -> tuple[str, ...]:
        """The classes that `bands` or `classes` name; empty if they are left to the data."""
        if self.bands in BANDS:
            return BANDS[self.bands].names
        return order_classes(filter(None, map(class_name, self.classes)))

    @property
    def is_basic(self) -> bool:
        """Whether only the usual names and plain numbers are recognised."""
        return self.recognise == "basic"

    def missing_in(self, *names: str) -> set[str]:
        """The codes for no value in the column that has these names, as `class_name` spells them."""
        codes = pairs(self.missing)
        own = (code for of, code in codes if not of or any(find_name([n], of) is not None for n in names))
        return set(map(class_name, own))

    def known_ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest plausible value of each column in `ranges`."""
        return {column: ends for column, text in pairs(self.ranges) if (ends := _ends(text))}

    def category_columns(self) -> tuple[str, ...]:
        """The columns that `categories` or `levels` name."""
        return tuple(dict.fromkeys((*self.categories, *(name for name, _ in self.known_levels()))))

    def levels_of(self, column: str) -> tuple[str, ...]:
        """The declared levels of a category and then `OTHER_LEVEL`; empty if they are left to the data."""
        own = [level for name, level in self.known_levels() if find_name([column], name) is not None]
        return (*order_classes(set(own) - {"", OTHER_LEVEL}), OTHER_LEVEL) if own else ()

    def known_levels(self) -> list[tuple[str, str]]:
        """The column and the value of each of `levels`."""
        return [
            (name.strip(), class_name(value))
            for name, _, value in (own.partition("=") for own in self.levels)
        ]


def with_units(settings: S, units: Sequence[str]) -> S:
    """The settings with further `units`, if they are for tables."""
    if not units or not isinstance(settings, TableOptions):
        return settings
    return settings.model_copy(update={"units": (*settings.units, *units)})


def _ends(text: str) -> tuple[float, float] | None:
    """Both ends of `LOW..HIGH`, of which one may be left out; None if it is no range."""
    low, dots, high = (part.strip() for part in text.partition(".."))
    try:
        ends = float(low or -math.inf), float(high or math.inf)
    except ValueError:
        return None
    return ends if dots and (low or high) and "..." not in text and ends[0] < ends[1] else None
