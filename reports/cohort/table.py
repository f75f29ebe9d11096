"""The rows of a cohort table: as a reader sees them, and as numbers."""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.cells import text_cell
from ...datasets.columns.classes import order_classes
from ...datasets.columns.options import OTHER_LEVEL
from ...datasets.records import LEVEL_MARK
from ...server.description.cohort import CohortDescription

FILE = "cohort.csv"
OVERALL = "all sites"
UNLABELLED = "(no label)"
# Fewer unlabelled records than this may be noise alone.
_NOISY_SHARE = 0.02
_UNKNOWN = "\u2013"


@dataclass(frozen=True)
class Row:
    """One line of the table.

    Attributes:
        statistics: By name, a value for all sites and then one for each. The first leads, and the second
            follows it in brackets.
    """

    variable: str
    level: str
    statistics: dict[str, np.ndarray]
    is_missing: bool = False

    @property
    def form(self) -> str:
        """How its cells read."""
        if self._lead == "mean":
            return "mean \u00b1noise (SD)" if "noise" in self.statistics else "mean (SD)"
        return "n (%)" if "percent" in self.statistics else "n"

    @property
    def _lead(self) -> str:
        return next(iter(self.statistics))

    def cells(self) -> list[str]:
        """A dash is what is not known."""
        own = self.statistics
        if self._lead == "mean":
            return _mean_cells(own["mean"], own["sd"], own.get("noise", 0 * own["mean"]))
        shares = own.get("percent", own["n"] * np.nan)
        return [
            _UNKNOWN if math.isnan(n) else f"{n:,.0f}" + f" ({share:.1f})" * (not math.isnan(share))
            for n, share in zip(own["n"], shares, strict=True)
        ]


def headings(cohort: CohortDescription) -> list[str]:
    """What each value of a row stands for."""
    return [OVERALL, *cohort.sites]


def variables(cohort: CohortDescription) -> dict[tuple[str, bool], list[int]]:
    """The places among the columns of each variable, by its name and whether it is a category."""
    found: dict[tuple[str, bool], dict[str, int]] = {}
    for place, name in enumerate(cohort.columns):
        column, mark, level = name.partition(LEVEL_MARK)
        if cohort.is_table or cohort.overall.summed[place]:
            found.setdefault((column, bool(mark)), {})[level] = place
    return {
        key: [levels[level] for level in sorted(order_classes(levels), key=OTHER_LEVEL.__eq__)]
        for key, levels in found.items()
    }


def gathered(cohort: CohortDescription, name: str) -> np.ndarray:
    """(1 + sites, ...) an attribute of the summaries; NaN for a site that has none."""
    whole = cohort.overall
    blank = np.full(np.shape(getattr(whole, name)), np.nan)
    own = (getattr(cohort.by_site[site], name) if site in cohort.by_site else blank for site in cohort.sites)
    return np.stack([getattr(whole, name), *own]).astype(np.float64)


@np.errstate(all="ignore")
def counts(cohort: CohortDescription) -> list[Row]:
    """The people, the records and the classes."""
    labels, holders = gathered(cohort, "labels"), gathered(cohort, "holders")
    records = labels.sum(axis=1)
    found = list(_sizes(cohort, records))
    people = found[0].statistics["n"]
    for place, name in enumerate((*cohort.classes, UNLABELLED)):
        if name != UNLABELLED or labels[0, place] >= max(0.5, _NOISY_SHARE * records[0] * cohort.noisy):
            found.append(Row("Label", name, _share(labels[:, place], records)))
    if not cohort.noisy and people[0] < records[0]:
        found += [
            Row("People with the label", name, _share(holders[:, place] + 0 * people, people))
            for place, name in enumerate(cohort.classes)
        ]
    return found


@np.errstate(all="ignore")
def rows(cohort: CohortDescription) -> list[Row]:
    """The counts, and then each variable with its missing share."""
    known, summed, mean, spread, noise = (
        gathered(cohort, name) for name in ("known", "summed", "mean", "spread", "noise")
    )
    found, records = counts(cohort), gathered(cohort, "labels").sum(axis=1)
    for (name, is_category), places in variables(cohort).items():
        for place in places:
            level = cohort.columns[place].partition(LEVEL_MARK)[2]
            own, count = mean[:, place], summed[:, place]
            numbers = {"mean": own, "sd": spread[:, place]} | (
                {"noise": noise[:, place]} if cohort.noisy else {}
            )
            if is_category and (level != OTHER_LEVEL or np.nansum(own) > 0):
                found.append(Row(name, level, _share(own * count, count)))
            elif not is_category and not cohort.noisy and is_flag(own, spread[:, place], count):
                found.append(Row(name, "1", _share(own * count, count) | numbers))
            elif not is_category:
                found.append(Row(name, "", numbers))
        if cohort.is_table:
            lacking = records - known[:, places].mean(axis=1)
            found.append(Row(name, "missing", _share(lacking, records), is_missing=True))
    return found


def is_flag(mean: np.ndarray, spread: np.ndarray, count: np.ndarray) -> bool:
    """Whether the values vary, and at each site are spread as only zeros and ones are."""
    gaps = np.abs(spread**2 * (count - 1) / count - mean * (1 - mean))
    return bool(spread[0] > 0 and not (gaps > 1e-9).any())


def shown(table: list[Row]) -> list[Row]:
    """The rows for a reader, who need not see that nothing is missing or that no person is known."""
    return [
        row
        for row in table
        if not (row.is_missing or row.form == "n") or np.nansum(row.statistics["n"]) >= 0.5
    ]


def as_csv(cohort: CohortDescription) -> bytes:
    """One line for each statistic of each row, with a column for each site."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(["variable", "level", "statistic", *map(text_cell, headings(cohort))])
    for row in rows(cohort):
        for name, values in row.statistics.items():
            exact = np.round(values) if name == "n" else values
            numbers = ("" if math.isnan(value) else f"{value + 0.0:.8g}" for value in exact)
            writer.writerow([text_cell(row.variable), text_cell(row.level), name, *numbers])
    return stream.getvalue().encode("utf-8-sig", errors="replace")


def _sizes(cohort: CohortDescription, records: np.ndarray) -> Iterator[Row]:
    """Sizes are told in the open, even under masking."""
    sites = cohort.sites.values()
    told = np.array([data.records for data in sites], float)
    counts = np.where(np.isnan(records), [told.sum(), *told], records)
    if cohort.noisy:
        units = {own.unit for own in cohort.spending.values()}
        title = "People" if units == {"person"} else "People or records" if "person" in units else "Records"
        yield Row(title, "", {"n": counts})
        return
    people = np.array([data.subjects or np.nan for data in sites])
    yield Row("People", "", {"n": np.array([people.sum(), *people])})
    yield Row("Records", "", {"n": counts})


def _share(count: np.ndarray, whole: np.ndarray) -> dict[str, np.ndarray]:
    return {"n": count, "percent": 100 * count / whole}


def _mean_cells(means: np.ndarray, spreads: np.ndarray, noises: np.ndarray) -> list[str]:
    """All to the place of the second or third figure of the usual spread."""
    sizes = spreads[spreads > 0] if (spreads > 0).any() else np.abs(means[np.abs(means) > 0])
    usual = float(np.median(sizes)) if len(sizes) else 1.0
    cells = []
    for mean, spread, noise in zip(means, spreads, noises, strict=True):
        size = spread if spread > 0 and not 0.1 < spread / usual < 10 else usual
        places = 0 if size >= 100 else max(1, 1 - math.floor(math.log10(size)))
        form = f",.{places}f" if places <= 6 and abs(mean) < 1e12 else ".3g"
        deviation = _UNKNOWN if math.isnan(spread) else f"{spread:{form}}"
        margin = f" \u00b1{2 * noise:{form}}" if noise > 0 else ""
        cells.append(_UNKNOWN if math.isnan(mean) else f"{mean + 0.0:{form}}{margin} ({deviation})")
    return cells
