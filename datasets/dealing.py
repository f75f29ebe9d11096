"""Which simulated site trains on which records, and which are held out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..common.errors import InputError
from ..common.seeds import generator
from .records import Records
from .splits import deal, hold_out, latest, unit_count


@dataclass(frozen=True)
class Split:
    """The sites' training records, all test records, and each site's part of those if it has one."""

    shares: dict[str, Records]
    test: Records
    site_tests: dict[str, Records]


@dataclass(frozen=True)
class Layout:
    """Splits one data set.

    Attributes:
        sites: How many sites a set of training records is dealt to.
        homes: In place of dealing, (n,) the name of each record's own site.
    """

    records: Records
    seed: int
    sites: Callable[[Records], int]
    homes: np.ndarray | None = None

    def single(self, fraction: float) -> tuple[Split, str]:
        """One split, and how it was made, in words."""
        records, rng = self.records, generator(self.seed, "test")
        if unit_count(records) == 1:
            words = "The test set is the latest records of the only person, who is not new to the model."
            return self.split(latest(records, fraction)), words
        held = np.zeros(len(records), bool)
        for own in self._groups():
            held[own] = hold_out(records.take(own), fraction, rng)
        count = f"{unit_count(records.take(held)):,} of {unit_count(records):,} {_units(records)}"
        return self.split(held), f"{count} were held out and never reached a site. {_caveat(records)}"

    def folds(self, folds: int | str) -> tuple[int, Iterator[Split], str]:
        """The number of folds, their splits, and how they were made, in words."""
        count, split, words = self.folds_by_place(folds)
        return count, map(split, range(count)), words

    def folds_by_place(self, folds: int | str) -> tuple[int, Callable[[int], Split], str]:
        """The same, with the function that makes the split of any fold, from 0."""
        if folds == "sites":
            return self._site_folds()
        records, units = self.records, unit_count(self.records)
        if folds == "loso" and records.subject_count() < units:
            raise InputError("--folds loso: not every record has a subject. Give a number of folds.")
        count = units if folds == "loso" else folds
        if not isinstance(count, int) or not 2 <= count <= units:
            raise InputError(
                f"--folds {folds}: there are {units} {_units(records)}. Choose from 2 to that many."
            )
        places = deal(records, count, generator(self.seed, "folds"))
        words = (
            f"Cross-validation in {count} folds of {_units(records)}, pooled. {_caveat(records)} The stored "
            "model, the curves and the sites' sizes are those of one more run on all the records."
        )
        return count, lambda fold: self.split(places == fold), words

    def _site_folds(self) -> tuple[int, Callable[[int], Split], str]:
        records, homes, count = self.records, self.homes, self.sites(self.records)
        if homes is None:
            share_out(records, count, self.seed)
            homes = _homes(records, count, generator(self.seed, "sites"))
        if len(names := np.unique(homes)) < 2:
            raise InputError("--folds sites: it takes two or more sites to leave one out.")
        dealt = " These sites were dealt at random from one data set, so they differ less than real ones."
        words = (
            f"Each of the {len(names)} sites was left out in turn, and the model of the others was scored on "
            f"all its records.{dealt * (self.homes is None)} The stored model, the curves and the sites' "
            "sizes are those of one more run on all the sites."
        )
        at_home = replace(self, homes=homes)
        return len(names), lambda fold: at_home.split(homes == names[fold]), words

    def split(self, held: np.ndarray) -> Split:
        """Hold out the records of an (n,) mask, and give the others to the sites."""
        training, test = self.records.take(~held), self.records.take(held)
        if self.homes is not None:
            return Split(_by_name(training, self.homes[~held]), test, _by_name(test, self.homes[held]))
        count = self.sites(training)
        shares = share_out(training, count, self.seed)
        # Where each site is one person, the test people belong to no site.
        if not len(test) or count == unit_count(training):
            return Split(shares, test, {})
        return Split(shares, test, _dealt(test, count, generator(self.seed, "test sites")))

    def _groups(self) -> list[np.ndarray]:
        homes = np.zeros(len(self.records)) if self.homes is None else self.homes
        return [homes == name for name in np.unique(homes)]


def share_out(records: Records, sites: int, seed: int) -> dict[str, Records]:
    """Deal records to `site-1` and so on, keeping each person at one site."""
    most = unit_count(records)
    if not 1 <= sites <= most:
        raise InputError(
            f"--sites {sites}: there are {most} {_units(records)} to deal out, and each site needs one. "
            f"Choose from 1 to {most}."
        )
    return _dealt(records, sites, generator(seed, "sites"))


def _dealt(records: Records, sites: int, rng: np.random.Generator) -> dict[str, Records]:
    return _by_name(records, _homes(records, sites, rng))


def _homes(records: Records, sites: int, rng: np.random.Generator) -> np.ndarray:
    names = np.array([f"site-{number:0{len(str(sites))}}" for number in range(1, sites + 1)])
    return names[deal(records, sites, rng)]


def _by_name(records: Records, homes: np.ndarray) -> dict[str, Records]:
    return {name: records.take(homes == name) for name in np.unique(homes).tolist()}


def _units(records: Records) -> str:
    people = records.subject_count()
    return "people" if people == unit_count(records) else "people and records" if people else "records"


def _caveat(records: Records) -> str:
    if records.subject_count() == unit_count(records):
        return "No test person was seen in training."
    return "Where people are not known, one person's records may be in both training and test."
