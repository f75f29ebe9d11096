"""A site's records in sums, for a cohort table and for comparing sites."""

from dataclasses import replace

import numpy as np

from ...common.errors import PayloadError
from ...datasets.records import LEVEL_MARK, UNLABELLED, Records, spelled_as
from ...datasets.splits import unit_count, unit_ids
from ...datasets.summaries import SummaryKind, summaries
from ...models.scaling import moments
from ...protocol.general import Describe, Description
from ...protocol.study.profile import LEAST_COMPARED, TRAITS, Profile, SumUp
from .trainer import Handlers, SiteHalf

# Traits take a sort of each column, so a larger site takes them from evenly spaced records.
_MOST_SORTED = 20_000
_LEAST_IN_CLASS = 5


class Describer(SiteHalf):
    """A site in a run that only describes. It holds nothing out."""

    def __init__(self, site: str, records: Records) -> None:
        self.site, self._skipped = site, len(records.skipped)
        self.training = records
        self.validation = self.test = records.take(np.zeros(len(records), bool))

    def handlers(self) -> Handlers:
        return {Describe: self.describe}

    def align(self, classes: tuple[str, ...], features: tuple[str, ...]) -> None:
        super().align(classes, add_lacking_columns(self, features))

    def describe(self, request: Describe) -> Description:
        """Say how much data there is."""
        records = self.training
        people = records.subject_count()
        return Description(
            train=len(records),
            validation=0,
            test=0,
            unlabelled=int((records.y == UNLABELLED).sum()),
            subjects=people,
            skipped=self._skipped,
            split="time" if unit_count(records) == 1 else "people" if people else "records",
            synthetic=records.synthetic,
            classes=records.classes,
            features=records.features,
            width=records.x.shape[1],
        )


def add_lacking_columns(half: SiteHalf, features: tuple[str, ...]) -> tuple[str, ...]:
    """Give a site's table the columns that only other sites have, as missing values.

    Returns:
        The features to align to. Records that are no table keep their own.
    """
    own = half.training.features
    if half.training.x.shape[1:] != (len(own),):
        return own
    lacking = [name for name in spelled_as(features, own) if name not in own and LEVEL_MARK not in name]
    if not lacking:
        return features
    half.training, half.validation, half.test = (
        replace(
            part,
            x=np.hstack([part.x, np.full((len(part), len(lacking)), np.nan, np.float32)]),
            features=(*own, *lacking),
        )
        for part in (half.training, half.validation, half.test)
    )
    return features


def profile(records: Records, kind: SummaryKind, request: SumUp, *, min_count: int) -> Profile:
    """The answer of a site with these records.

    Args:
        min_count: The fewest values of a column whose sums may leave.
    """
    values, units, classes = summaries(kind, records), unit_ids(records), len(records.classes)
    if (request.columns, request.classes) != (values.shape[1], classes):
        raise PayloadError("it is asked about other columns or classes than it has")
    label = np.where(records.y == UNLABELLED, classes, records.y)
    held = np.unique(units * (classes + 1) + label) % (classes + 1)
    known = (~np.isnan(values)).sum(axis=0)
    traits = None
    if request.traits and len(records) and values.shape[1]:
        some = slice(None, None, -(-len(records) // _MOST_SORTED))
        least = max(_LEAST_IN_CLASS, records.min_people)
        traits = _traits(values[some], records.y[some], units[some], classes=classes, least=least)
        traits *= known >= min_count
    return Profile(
        labels=np.stack([np.bincount(own, minlength=classes + 1) for own in (label, held)]),
        moments=np.vstack([known, moments(values, min_count=min_count)]).astype(np.float64),
        traits=traits,
    )


@np.errstate(all="ignore")
def _traits(values: np.ndarray, y: np.ndarray, units: np.ndarray, *, classes: int, least: int) -> np.ndarray:
    order = np.argsort(units, kind="stable")
    starts = np.flatnonzero(np.diff(units[order], prepend=-1))

    def people(mask: np.ndarray) -> np.ndarray:
        return np.asarray(np.logical_or.reduceat(mask[order], starts).sum(axis=0))

    def centred(own: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.where(mask, own, 0).sum(axis=0) / mask.sum(axis=0)
        return np.where(mask, own - mean, 0), mean

    known, fewest = ~np.isnan(values), max(least, LEAST_COMPARED)
    ranks, ties = _ranks(values)
    sized = known & (values != 0)
    logs, log_mean = centred(np.log(np.abs(values)), sized)
    is_sized = people(sized) >= fewest

    paired, upper = known & (y != UNLABELLED)[:, None], (y >= classes / 2)[:, None]
    (ranks, _), (sides, _) = centred(ranks, paired), centred(upper, paired)
    association = (ranks * sides).sum(axis=0) / np.sqrt((ranks**2).sum(axis=0) * (sides**2).sum(axis=0))
    is_paired = np.minimum(people(paired & upper), people(paired & ~upper)) >= least
    found = {
        "people": people(known),
        "ties": ties / known.sum(axis=0),
        "codes": (~known | ((values % 1 == 0) & (np.abs(values) < 10))).all(axis=0),
        "sized": people(sized) * is_sized,
        "log_mean": log_mean * is_sized,
        "log_spread": np.sqrt((logs**2).sum(axis=0) / sized.sum(axis=0)) * is_sized,
        "paired": people(paired) * (is_paired & np.isfinite(association)),
        "association": association * is_paired,
    }
    return np.asarray(np.nan_to_num(np.stack([found[name] for name in TRAITS])) * (found["people"] >= fewest))


def _ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's mean rank in its column, and how often each column has its commonest value."""
    order = np.argsort(values, axis=0)
    ordered, place = np.take_along_axis(values, order, axis=0), np.arange(len(values))[:, None]
    edge = np.ones((1, values.shape[1]), bool)
    changes = ordered[1:] != ordered[:-1]
    first = np.maximum.accumulate(np.where(np.vstack([edge, changes]), place, 0))
    last = np.minimum.accumulate(np.where(np.vstack([changes, edge]), place, len(values))[::-1])[::-1]
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, (first + last) / 2, axis=0)
    return ranks, (last - first + 1).max(axis=0)
