"""What to do about each kind of disagreement."""

from ...datasets.columns.names import as_setting

COLUMNS = (
    "Case and spacing do not matter. Rename a column at its site, or leave it out with --set exclude=COLUMN. "
    "A column of text is read only with --set categories=COLUMN. "
    "`vitalfed data check` shows what a site reads."
)
LABELS = (
    "Recode the label at the site that differs. If all are classes, declare them with --set classes=A,B,C."
)
INVERTED = "Check which value of the label means ill there, and recode it."
RECORDINGS = "Check the unit and the rate that `vitalfed data check` shows there."


def levels(column: str) -> str:
    """For a category whose levels differ."""
    declare = as_setting("levels", [f"{column}=A", f"{column}=B"])
    return f"Recode it at the site that differs. If all are its levels, declare them with {declare}."


def unit(column: str) -> str:
    """For a column on another scale."""
    return f"If the units differ, convert it at the site, or leave it out with {_exclude(column)}."


def coding(column: str) -> str:
    """For a column whose codes differ."""
    return f"Check what its values mean there and recode it, or leave it out with {_exclude(column)}."


def direction(column: str) -> str:
    """For a column whose association with the label is reversed."""
    return f"Check whether it or the label is inverted there, or leave it out with {_exclude(column)}."


def constant(column: str, value: str) -> str:
    """For a column that does not vary."""
    missing = as_setting("missing", [f"{column}={value}"])
    return f"If that stands for no value, give that site's agent, or the run, {missing}."


def _exclude(column: str) -> str:
    return as_setting("exclude", [column])
