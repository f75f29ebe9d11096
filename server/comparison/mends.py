"""What to do about each kind of disagreement. A site's own map mends most, and changes no file."""

from ...datasets.columns.names import as_setting


def _policy(key: str, *entries: str) -> str:
    return f"`vitalfed policy --data PATH {as_setting(key, entries)}`"


COLUMNS = (
    f"Case and spacing do not matter. Rename a column at its site with {_policy('rename', 'OWN=NEW')}, or "
    "leave it out with --set exclude=COLUMN. A column of text is read only if it is recoded at its site, or "
    "named in --set categories=COLUMN."
)
LABELS = (
    f"At the site that differs, run {_policy('recode', 'COLUMN:OWN=NEW')} for the label's column. If all are "
    "classes, declare them with --set classes=A,B,C."
)
RECORDINGS = "Check the unit and the rate that `vitalfed data check` shows there."
RECORDINGS_INVERTED = "Check the labels that `vitalfed data check` shows there."
INVERTED = f"If it is, swap its values there with {_policy('recode', 'COLUMN:A=B', 'COLUMN:B=A')}."


def levels(column: str) -> str:
    """For a category whose levels differ."""
    declare = as_setting("levels", [f"{column}=A", f"{column}=B"])
    return (
        f"At the site that differs, run {_policy('recode', f'{column}:OWN=NEW')}. If all are its levels, "
        f"declare them with {declare}."
    )


def unit(column: str) -> str:
    """For a column on another scale."""
    return (
        f"If the units differ, give the run {as_setting('units', [f'{column}=UNIT'])}, and state the site's "
        f"own there with {_policy('column_units', f'{column}=UNIT')}."
    )


def coding(column: str) -> str:
    """For a column whose codes differ."""
    return f"At the site that differs, run {_policy('recode', f'{column}:OWN=NEW')}."


def direction(column: str) -> str:
    """For a column whose association with the label is reversed."""
    return f"If it or the label is inverted there, mend that with {_policy('recode', f'{column}:OWN=NEW')}."


def constant(column: str, value: str) -> str:
    """For a column that does not vary."""
    return (
        f"If that stands for no value, run {_policy('missing', f'{column}={value}')} there, or give the run "
        "the same --set."
    )


def empty(column: str) -> str:
    """For a category of which a site has no value."""
    return f"Check what `vitalfed data check` reads there, or give the run {as_setting('exclude', [column])}."
