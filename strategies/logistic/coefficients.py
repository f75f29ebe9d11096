"""A regression's coefficients in each feature's own unit, as a table and as plots of odds ratios."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ...common.charts import Chart, Series
from ...common.errors import RunError
from ...datasets.columns.options import OTHER_LEVEL
from ...datasets.records import LEVEL_MARK, categories
from ...models.logistic.model import Logistic
from ...protocol.run_settings import Job
from ...protocol.settings.logistic import MOST_COEFFICIENTS
from ..method import Table

FILE = "coefficients.csv"
INTERCEPT = "(intercept)"

_COLUMNS = ("feature", "coefficient", "standard_error", "odds_ratio", "low", "high")
# Standard errors to each side of a 95% interval.
_REACH = 1.959963984540054
_MOST_PLOTTED = 30
_WIDEST_PLOTTED = np.log(1000)


@dataclass(frozen=True)
class Estimate:
    """One term's log odds ratio for each class after the first; NaN where it is not known.

    Attributes:
        step: The change in the feature for which its odds ratio is plotted; 0 for a term that is not.
    """

    name: str
    values: np.ndarray
    errors: np.ndarray
    step: float = 0.0


def check_width(job: Job) -> None:
    """Raise `RunError` if the model would have too many coefficients."""
    if (count := (1 + job.width) * (len(job.classes) - 1)) > MOST_COEFFICIENTS:
        raise RunError(
            f"{job.width:,} features and {len(job.classes)} classes make {count:,} coefficients, and model = "
            f"logistic takes {MOST_COEFFICIENTS}. Choose some with --set columns=A,B, or set model=linear."
        )


def feature_names(job: Job) -> Sequence[str]:
    """The features' names, or else their numbers."""
    return job.features or [f"feature {number + 1}" for number in range(job.width)]


def reference_levels(features: Sequence[str], shares: np.ndarray, *, slack: float) -> list[int]:
    """The first level that is held, of each category whose levels' (features,) `shares` make a whole."""
    found = []
    for levels in categories(features).values():
        held = [levels[name] for name in sorted(levels, key=OTHER_LEVEL.__eq__) if shares[levels[name]] > 0]
        if len(held) > 1 and abs(shares[held].sum() - 1) <= slack:
            found.append(held[0])
    return found


def to_own_units(model: Logistic) -> np.ndarray:
    """(1 + features, 1 + features) turns weights into the intercept and slopes of unscaled features."""
    change = np.diag(np.append(1.0, model.factor))
    change[0, 1:] = -model.centre * model.factor
    return change


def estimates(
    model: Logistic,
    features: Sequence[str],
    values: np.ndarray,
    errors: np.ndarray,
    *,
    steps: np.ndarray,
    references: Collection[int],
) -> list[Estimate]:
    """Name the rows of the (1 + features, classes - 1) arrays. A reference level has none."""
    found = [Estimate(INTERCEPT, values[0], errors[0])]
    for place, name in enumerate(features):
        if place not in references:
            step = steps[place] if LEVEL_MARK not in name else np.log(2) if model.log else 1.0
            term = f"log1p({name})" if model.log else name
            found.append(Estimate(term, values[place + 1], errors[place + 1], float(step)))
    return found


def round_steps(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """(features,) 1 for a yes or no; else 1, 2 or 5 times a power of ten, near the standard deviation."""
    spread = np.where(deviation > 0, deviation, 1)
    power = 10 ** np.floor(np.log10(spread))
    near = np.array([1, 2, 5, 10])[np.searchsorted([1.42, 3.17, 7.08], spread / power)] * power
    return np.where(np.isclose(deviation**2, mean * (1 - mean), rtol=1e-4), 1, near)


@np.errstate(over="ignore")
def table(found: Sequence[Estimate], classes: Sequence[str]) -> Table:
    """`low` and `high` bound the odds ratio. With over two classes, a last column names the class."""
    several = len(classes) > 2
    rows: Table = [[*_COLUMNS, *["class"] * several]]
    for column, label in enumerate(classes[1:]):
        for own in found:
            value, error = own.values[column], own.errors[column]
            numbers = value, error, *np.exp([value, value - _REACH * error, value + _REACH * error])
            rows.append([own.name, *(None if np.isnan(n) else float(n) for n in numbers), *[label] * several])
    return rows


def charts(found: Sequence[Estimate], classes: Sequence[str]) -> list[Chart]:
    """A forest plot for each class after the first."""
    plots = []
    for column, label in enumerate(classes[1:]):
        known = [own for own in found if own.step and np.isfinite(own.values[column])]
        sizes = np.array([abs(own.values[column]) * own.step for own in known])
        shown = [known[place] for place in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PLOTTED])]
        if not shown:
            continue
        intervals = any(np.isfinite(own.errors[column]) for own in shown)
        caption = (
            f"How the odds of '{label}' against '{classes[0]}' change with the step named, when the other "
            f"features stay the same{', with 95% intervals' * intervals}. The axis ends at 1,000 times. "
            f"{FILE} has each odds ratio for one unit."
            + f" These are the {len(shown)} largest of {len(known)}."
            * (len(shown) < len(known))
        )
        plots.append(
            Chart(
                kind="intervals",
                title="Odds ratios" + f" of {label}" * (len(classes) > 2),
                caption=caption,
                x_label="odds ratio",
                y_label="",
                series=[_row(own, column) for own in shown],
                marks={"no effect": 1.0},
                log_x=True,
            )
        )
    return plots


def _row(own: Estimate, column: int) -> Series:
    value, error = own.values[column], own.errors[column]
    points = np.array([value] if np.isnan(error) else [value, value - _REACH * error, value + _REACH * error])
    name = own.name if LEVEL_MARK in own.name else f"{own.name[:32]}, +{own.step:g}"
    return Series.of(name, np.exp((points * own.step).clip(-_WIDEST_PLOTTED, _WIDEST_PLOTTED)), [])
