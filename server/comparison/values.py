"""Compare the sites' profiles: scales, codes, constant columns and associations with the label.

Each test counts a person, not a record, as one observation, and asks for a difference that is both
large and far beyond chance among that many sites and columns.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

from ...datasets.columns.names import listed as quoted
from ...datasets.columns.names import words
from ...datasets.columns.options import OTHER_LEVEL
from ...datasets.records import LEVEL_MARK
from ...datasets.summaries import SummaryKind
from ...protocol.study.profile import TRAITS, Profile
from ...strategies.cohort.quorum import listed
from ..results import SiteWarning
from . import mends

# Ratios of typical values. Pounds against kilograms must pass the first.
_LEAST_RATIO, _LARGE_RATIO = 1.8, 8.0
_LEAST_ASSOCIATION = 0.1
# A hospital may truly treat only men, or only women.
_MAY_BE_CONSTANT = {"sex", "gender", "male", "female"}


@np.errstate(all="ignore")
def doubts(profiles: Mapping[str, Profile], columns: Sequence[str], kind: SummaryKind) -> list[SiteWarning]:
    """What is suspect in the profiles that have traits."""
    profiles = {site: own for site, own in profiles.items() if own.traits is not None}
    if len(profiles) < 2:
        return []
    sites = _Sites(profiles, columns, is_table=kind == "features")
    found = sites.scales()
    if kind == "features":
        found += sites.constants() + sites.codings() + sites.unknown_levels()
    # What an abnormal beat is like differs from patient to patient.
    return found if kind == "beats" else found + sites.signs()


def number(value: float) -> str:
    """Three significant figures, or all the whole ones."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value + 0.0:.3g}"


def _beyond_chance(tests: int, chance: float) -> float:
    """The z that one of so many tests passes with this chance."""
    return -NormalDist().inv_cdf(chance / max(tests, 1))


def _against_the_rest(effect: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(sites, columns) where a site's association and that of all the others are clear, and opposite."""
    rest = weight.sum(axis=0) - weight
    expected = ((effect * weight).sum(axis=0) - effect * weight) / rest
    against = (effect * np.sqrt(weight) * np.sign(expected) < -3) & (np.abs(expected) * np.sqrt(rest) > 3)
    against &= np.minimum(np.abs(effect), np.abs(expected)) > _LEAST_ASSOCIATION
    gap = np.abs(effect - expected) / np.sqrt(1 / weight + 1 / rest)
    return np.asarray(against & (gap > _beyond_chance(effect.size, 1e-4)))


class _Sites:
    """Each attribute is (sites, columns)."""

    def __init__(self, profiles: Mapping[str, Profile], columns: Sequence[str], *, is_table: bool) -> None:
        self.names, self.columns, self.is_table = np.array(list(profiles)), list(columns), is_table
        stacked = np.stack([np.asarray(own.traits, float) for own in profiles.values()], axis=1)
        self.traits = dict(zip(TRAITS, stacked, strict=True))
        _, count, total, squares = np.stack([own.moments.astype(float) for own in profiles.values()], axis=1)
        self.people = self.traits["people"] * (count > 0)
        self.mean, self.square = total / count, squares / count
        self.variance = (self.square - self.mean**2).clip(0)
        self.is_constant = (self.people > 0) & (self.traits["ties"] == 1)
        self.numbers = [place for place, name in enumerate(columns) if LEVEL_MARK not in name]

    def at(self, mask: np.ndarray) -> str:
        return listed(self.names[mask].tolist())

    def warning(self, odd: np.ndarray, usual: np.ndarray, reason: str) -> SiteWarning:
        """Where the two sides are as many, either may be the wrong one."""
        return SiteWarning(
            sites=self.names[odd | (usual & (odd.sum() >= usual.sum()))].tolist(), reason=reason
        )

    def scales(self) -> list[SiteWarning]:
        """Sizes are compared by their logarithms, which neither skew nor a few wild values throw off."""
        found: dict[bytes, tuple[np.ndarray, np.ndarray, list[int]]] = {}
        for column in self.numbers:
            people, size, spread, codes = (
                self.traits[name][:, column] for name in ("sized", "log_mean", "log_spread", "codes")
            )
            known = np.flatnonzero((people > 0) & ~self.is_constant[:, column])
            if len(known) < 2:
                continue
            ranked = known[np.argsort(size[known])]
            middle = max(ranked[(len(known) - 1) // 2 : len(known) // 2 + 1], key=lambda own: people[own])
            gap, wide = np.abs(size - size[middle]), (spread + spread[middle]) / 2
            # A small site's own spread may be far too low.
            widest = np.maximum(np.maximum(spread, spread[middle]), np.sqrt(np.mean(spread[known] ** 2)))
            error = widest * np.sqrt(1 / people + 1 / people[middle])
            apart = gap > np.minimum(
                np.maximum(np.log(_LEAST_RATIO), 3.2 * wide), np.maximum(np.log(_LARGE_RATIO), 2 * wide)
            )
            apart &= gap > _beyond_chance(self.people.size, 1e-4) * error
            usual = np.isin(np.arange(len(size)), known)
            if (odd := usual & apart & (codes * codes[middle] == 0)).any():
                found.setdefault(odd.tobytes(), (odd, usual & ~odd, []))[2].append(column)
        warnings = []
        for odd, usual, (column, *more) in found.values():
            name, size = self.columns[column], np.exp(self.traits["log_mean"][:, column])
            sides = (odd & (size > np.median(size[usual])), odd & (size <= np.median(size[usual])), usual)
            sizes = [f"about {number(np.median(size[own]))} at {self.at(own)}" for own in sides if own.any()]
            like = f" The like holds for {quoted([self.columns[own] for own in more])}." if more else ""
            mend = mends.unit(name) if self.is_table else mends.RECORDINGS
            reason = f"'{name}' is {' and '.join(sizes[:-1])}, but {sizes[-1]}.{like} {mend}"
            warnings.append(self.warning(odd, usual, reason))
        return warnings

    def constants(self) -> list[SiteWarning]:
        """One value for so many people, where the other sites have that value far less often."""
        warnings = []
        for column in self.numbers:
            name, constant = self.columns[column], self.is_constant[:, column]
            people, mean, variance = self.people[:, column], self.mean[:, column], self.variance[:, column]
            known, varied = people > 0, (people > 0) & ~constant
            if not varied.any() or _MAY_BE_CONSTANT & set(words(name)):
                continue
            for value in np.unique(mean[constant].astype(np.float32)).tolist():
                same = constant & (mean.astype(np.float32) == value)
                # No value is commoner than the commonest, nor than Cantelli's inequality allows.
                most = np.fmin(self.traits["ties"][:, column], variance / (variance + (mean - value) ** 2))
                most[same] = 1
                # Among many sites, some are constant by chance, and count towards how common the value is.
                among = known if same.sum() > 2 else varied
                count = people[among].sum()
                share = min((most[among] @ people[among] + 2) / count, 1)
                chance = people * np.log(share) * count / (count + people)
                if (odd := same & (chance < np.log(1e-4 / self.people.size))).any():
                    reason = (
                        f"'{name}' is always {value:g} at {self.at(odd)}, but varies around "
                        f"{number(np.median(mean[varied]))} at {self.at(varied)}. "
                        + mends.constant(name, f"{value:g}")
                    )
                    warnings.append(SiteWarning(sites=self.names[odd].tolist(), reason=reason))
        return warnings

    def codings(self) -> list[SiteWarning]:
        """Whole numbers are all `a` or `a + 1` if the mean of (x - a)(x - a - 1) is 0."""
        varied = (self.traits["codes"] > 0) & (self.people > 0) & ~self.is_constant
        from_zero = varied & (np.abs(self.square - self.mean) < 1e-9)
        from_one = varied & (np.abs(self.square - 3 * self.mean + 2) < 1e-9)
        warnings = []
        for column in self.numbers:
            zero, one = from_zero[:, column], from_one[:, column]
            clear = (self.people * np.abs(self.mean - 1))[:, column] >= 3
            if (zero & clear).any() and (one & clear).any() and (zero | one)[varied[:, column]].all():
                name = self.columns[column]
                reason = f"'{name}' is 1 or 2 at {self.at(one)}, but 0 or 1 at {self.at(zero)}."
                odd, usual = sorted((one, zero), key=np.sum)
                warnings.append(self.warning(odd, usual, f"{reason} {mends.coding(name)}"))
        return warnings

    def unknown_levels(self) -> list[SiteWarning]:
        """With declared levels, a site that writes them in another way has only `OTHER_LEVEL`."""
        warnings = []
        for column, feature in enumerate(self.columns):
            name, _, level = feature.partition(LEVEL_MARK)
            people, share = self.people[:, column], self.mean[:, column]
            odd, usual = (people > 0) & (share == 1), (people > 0) & (share < 0.1)
            if level == OTHER_LEVEL and odd.any() and usual.any():
                reason = f"No value of '{name}' at {self.at(odd)} is a level of the run. {mends.levels(name)}"
                warnings.append(SiteWarning(sites=self.names[odd].tolist(), reason=reason))
        return warnings

    def signs(self) -> list[SiteWarning]:
        """First the sites at which the label goes against most columns, then single columns."""
        weight = (self.traits["paired"] - 3).clip(0)
        effect = np.arctanh(self.traits["association"].clip(-0.99, 0.99)) * (weight > 0)
        inverted, warnings = self._inverted(effect, weight)
        weight[inverted] = 0
        own, against = effect * np.sqrt(weight), _against_the_rest(effect, weight)
        said: set[str] = set()
        for column in np.flatnonzero(against.any(axis=0)):
            name, rises = self.columns[column].partition(LEVEL_MARK)[0], effect[:, column] > 0
            clear = np.abs(own[:, column]) > 1.5
            odd, usual = sorted((clear & rises, clear & ~rises), key=np.sum)
            if name in said or not odd.any():
                continue
            said.add(name)
            odd = odd & against[:, column] if (odd & against[:, column]).any() else odd
            here, there = ("rises", "falls") if rises[odd][0] else ("falls", "rises")
            reason = (
                f"'{self.columns[column]}' {here} with the label at {self.at(odd)}, but {there} with it at "
                f"{self.at(usual)}: the association has the opposite sign. "
                + (mends.direction(name) if self.is_table else mends.RECORDINGS_INVERTED)
            )
            warnings.append(self.warning(odd, usual, reason))
        return warnings

    def _inverted(self, effect: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, list[SiteWarning]]:
        """The sites fall on two sides of their main pattern. Those of the smaller must oppose the larger."""
        scores, nobody = effect * np.sqrt(weight), np.zeros(len(effect), bool)
        side = np.linalg.svd(scores, full_matrices=False)[0][:, 0] * scores.any(axis=1)
        fewer, usual = sorted((side > 0, side < 0), key=lambda own: (own.sum(), weight[own].sum()))
        total = weight[usual].sum(axis=0)
        expected = np.nan_to_num((effect * weight)[usual].sum(axis=0) / total)
        telling = (np.abs(expected) > _LEAST_ASSOCIATION) & (np.abs(expected) * np.sqrt(total) > 3)
        say = expected * telling * (weight > 0)
        opposed = -(scores * say).sum(axis=1) / np.sqrt((say**2).sum(axis=1))
        # A weighted mean of z values varies no more than one of them, however the columns are correlated.
        gaps = np.nan_to_num((expected - effect) / np.sqrt(1 / weight + 1 / total))
        apart = (gaps * say * np.abs(say)).sum(axis=1) / (say**2).sum(axis=1)
        opposite = (effect * say < 0) & (np.abs(effect) > _LEAST_ASSOCIATION / 2)
        share = (opposite * say**2).sum(axis=1) / (say**2).sum(axis=1)
        sure = (apart > _beyond_chance(len(effect), 1e-3) + 0.5) | _against_the_rest(effect, weight).any(
            axis=1
        )
        # One column that is coded the other way round must not pass for the label.
        further = np.sort(-scores * np.sign(say), axis=1)[:, :-1].clip(0).sum(axis=1) > 2
        odd = fewer & (opposed > 3) & (share > 0.7) & sure & further
        if odd.any() and fewer.sum() == usual.sum():
            odd = odd | (fewer & (opposed > 1.5))
        columns = np.flatnonzero(opposite[odd].any(axis=0))
        strongest = columns[np.argsort(-np.abs(expected[columns]))]
        names = list(dict.fromkeys(self.columns[own].partition(LEVEL_MARK)[0] for own in strongest))
        if len(names) < 2:
            return nobody, []
        reason = (
            f"The label may be inverted at {self.at(odd)}: its associations with {quoted(names, 5)} have the "
            f"opposite sign to those at {self.at(usual)}. "
            + (mends.INVERTED if self.is_table else mends.RECORDINGS_INVERTED)
        )
        return odd, [self.warning(odd, usual, reason)]
