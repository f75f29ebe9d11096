"""The settings that say how files of activity counts become days."""

from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from ...common.settings import later
from ..columns.classes import class_name
from ..formats.text.options import TextOptions

CLASSES = ("control", "condition")
DAY_MINUTES = 1440


class ActivityOptions(TextOptions):
    """How files of timestamps and counts become labelled days."""

    time_column: str = "auto"
    """The column of timestamps: a name, a number from 1, or auto for the first that holds clock times."""

    count_column: str = "auto"
    """The column of counts: a name, a number from 1, or auto for one such as activity or counts."""

    time_zone: str = ""
    """The wearer's zone, such as Europe/Oslo, for stamps in UTC or with an offset; by default as written."""

    epoch_seconds: int = later(0, ge=0, le=3600)
    """The seconds that one row counts; 0 takes what the file states, or else the step between its times."""

    nonwear_minutes: int = Field(default=720, ge=0)
    """A run of at least this many zero minutes counts as not worn, and so as missing; 0 keeps every run."""

    min_day_minutes: int = Field(default=480, ge=1, le=DAY_MINUTES)
    """A day with fewer measured minutes is skipped."""

    label: Literal["auto", "control", "condition", "none"] = "auto"
    """The label of a device's own files; auto goes by a label table or the sub-folder; none gives none."""

    control_labels: tuple[str, ...] = ()
    """Further folder names and labels that mean control."""

    condition_labels: tuple[str, ...] = ()
    """Further folder names and labels that mean condition."""

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError("is no time zone that this machine knows. Write it like Europe/Oslo") from None

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if both := set(map(class_name, self.control_labels)) & set(map(class_name, self.condition_labels)):
            raise ValueError(f"control_labels and condition_labels both list '{min(both)}'. Keep one")
        return self
