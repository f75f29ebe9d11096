"""The settings that say how IMU recordings become windows."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from ...common.settings import later
from ..columns.unit import parse_unit
from ..formats.text.options import TextOptions

MOTIONS = ("rotation", "acceleration")
AS_WRITTEN = "none"

_FEWEST_SAMPLES = 16
_MOST_SAMPLES = 4096


class ImuFileOptions(TextOptions):
    """What a site may set to describe its own files."""

    axes: tuple[str, ...] = Field(("x", "y", "z"), min_length=1, max_length=3)
    """One to three columns, by name or by number from 1; x also finds a lone column such as acc_x."""

    time_column: str = "auto"
    """The column of times: a name, a number from 1, none, or auto for one such as time or timestamp."""

    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    """The unit of numeric times; auto goes by the column's name, or else by the step between samples."""

    source_rate: float | None = Field(None, ge=2, le=100_000)
    """Samples a second in files that have no column of times, or whose times have no stated unit."""

    unit: str = later("auto", before=AS_WRITTEN)
    """The unit of files that state none, such as deg/s. All become rad/s or m/s^2; none converts nothing."""

    keep_rows: tuple[str, ...] = later(())
    """The rows to read where a file holds several sensors, as COLUMN=VALUE, such as sensor=GYRO."""

    task_column: str = later("auto")
    """The column of labels.csv that says what the person did: a name, none, or auto for one such as task."""

    classes: tuple[str, ...] = ()
    """All the class names, so that any other label is reported; by default those that are found."""

    ill_class: str = later("")
    """Which of two classes counts as ill, and so is the one scored; by default their names decide."""

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, text: str) -> str:
        if text.lower() in ("auto", AS_WRITTEN):
            return text.lower()
        if (unit := parse_unit(text, *MOTIONS)) is None:
            raise ValueError("is no unit of motion. Write rad/s, deg/s, m/s^2, g, mg, auto or none")
        return unit.name

    @field_validator("keep_rows")
    @classmethod
    def _columns_and_values(cls, choices: tuple[str, ...]) -> tuple[str, ...]:
        if not all(choice.partition("=")[0].strip() and "=" in choice for choice in choices):
            raise ValueError("should be COLUMN=VALUE, as in keep_rows=sensor=GYRO")
        return choices


class ImuOptions(ImuFileOptions):
    """How recordings become windows. What this adds must be the same at every site."""

    rate: float = Field(50, gt=0, le=2000)
    """Samples a second to which every recording is resampled."""

    window_seconds: float = Field(10, gt=0, le=3600)
    """The length of a window; each window is one record."""

    overlap_seconds: float = Field(2, ge=0)
    """How much of a window the next one repeats."""

    shortest_trial: float = Field(0.5, ge=0.1, le=1)
    """The shortest trial that is stretched to fill one window, as a share of the window."""

    gap_seconds: float = Field(0.5, gt=0, le=10)
    """The longest pause between samples that is interpolated; no window spans a longer one."""

    @model_validator(mode="after")
    def _usable_windows(self) -> Self:
        if not _FEWEST_SAMPLES <= self.window_samples() <= _MOST_SAMPLES:
            raise ValueError(
                f"rate times window_seconds gives {self.window_samples()} samples a window. "
                f"Choose them to give {_FEWEST_SAMPLES} to {_MOST_SAMPLES}"
            )
        if self.overlap_seconds >= self.window_seconds:
            raise ValueError("overlap_seconds must be less than window_seconds")
        return self

    def window_samples(self) -> int:
        """How many samples a window has."""
        return round(self.window_seconds * self.rate)
