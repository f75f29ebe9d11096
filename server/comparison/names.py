"""Compare the sites' columns, labels and levels by their names alone, which masking does not hide."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from ...common.cells import printable
from ...datasets.columns.classes import order_classes
from ...datasets.columns.options import OTHER_LEVEL
from ...datasets.records import LEVEL_MARK, spelled_as, task_of
from ...protocol.general import Description
from ...protocol.study.profile import LEAST_COMPARED
from ...strategies.cohort.quorum import listed
from ..results import SiteWarning
from . import mends

_MOST_ROWS, _MOST_KINDS = 30, 6

Sets = dict[frozenset[str], list[str]]


@dataclass(frozen=True)
class Conflict:
    """Something with which no run may start. `table` is rows of cells, of which the first is the head."""

    sites: list[str]
    reason: str
    mend: str
    table: tuple[tuple[str, ...], ...] = ()

    def __str__(self) -> str:
        if not self.table:
            return f"{self.reason} {self.mend}"
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in self.table)
        return "\n".join([self.reason, *(f"  {row}" for row in rows), self.mend])


def is_group(data: Description) -> bool:
    """Whether a site has enough people for a difference from the others to mean something."""
    return (data.subjects if data.subjects and data.split != "records" else data.records) >= LEAST_COMPARED


def in_one_spelling(sites: Mapping[str, Description]) -> dict[str, Description]:
    """The sites with columns that differ only in case and spacing spelled alike.

    An agent that sends no profile knows its columns only in its own spelling, so that one is taken.
    """
    known: dict[str, None] = {}
    spelled: dict[tuple[str, ...], tuple[str, ...]] = {}
    for data in sorted(sites.values(), key=lambda data: bool(data.summary)):
        if data.features not in spelled:
            spelled[data.features] = spelled_as(data.features, known) if data.summary else data.features
            known |= dict.fromkeys(spelled[data.features])
    return {
        site: data.model_copy(update={"features": spelled[data.features]}) for site, data in sites.items()
    }


def conflicts(sites: Mapping[str, Description]) -> list[Conflict]:
    """All that cannot be right, among sites `in_one_spelling`."""
    found = [_columns(sites), _labels(sites)]
    found += [_levels(column, sets) for column, sets in _level_sets(sites).items()]
    return [conflict for conflict in found if conflict]


def doubts(sites: Mapping[str, Description]) -> list[SiteWarning]:
    """Labels and levels that only a few of the sites have, where all the others agree."""
    groups, found = {site: data for site, data in sites.items() if is_group(data)}, []
    labels = _sets((site, data.classes) for site, data in groups.items())
    usual = max(labels, key=lambda own: (len(own) > 1, len(labels[own]), -len(own)), default=frozenset())
    if len(usual) > 1 and not _labels(sites):
        sure = not all(sites[site].rare_labels for site in labels[usual])
        if odd := [own for own in labels if sure and own - usual and (len(usual) == 2 or usual - own)]:
            reason = f"The labels are {_who_has({own: labels[own] for own in (*odd, usual)})}."
            found.append(
                SiteWarning(sites=_holders(labels, odd), reason=f"{reason} If not meant: {mends.LABELS}")
            )
    everywhere = _level_sets(sites)
    for column, sets in _level_sets(groups).items():
        holders = set(_holders(sets, sets))
        if lacking := [site for site in groups if site not in holders and column not in sites[site].features]:
            reason = f"'{column}' has no value at {listed(lacking)}. {mends.empty(column)}"
            found.append(SiteWarning(sites=lacking, reason=reason))
        named = _without_other(sets)
        usual = max(named, key=lambda own: (len(own) > 1, len(named[own])), default=frozenset())
        odd = [own for own in named if len(usual) > 1 and (not own & usual or _is_recount(own, usual))]
        if odd and not _levels(column, everywhere[column]):
            reason = f"'{column}' has the levels {_who_has({own: named[own] for own in (*odd, usual)})}."
            found.append(SiteWarning(sites=_holders(named, odd), reason=f"{reason} {mends.levels(column)}"))
    return found


def _columns(sites: Mapping[str, Description]) -> Conflict | None:
    """One table of who has what. Sites that have the same share a column of it."""
    kinds: dict[frozenset[tuple[str, str]], list[str]] = {}
    for site, data in sites.items():
        kinds.setdefault(frozenset(name.partition(LEVEL_MARK)[:2] for name in data.features), []).append(site)
    # A category with no value at a site leaves no name there, nor does a task. That alone is no conflict.
    uneven = frozenset.union(*kinds) - frozenset.intersection(*kinds)
    odd = {column for column, mark in uneven if not mark and not task_of(column)}
    if not odd:
        return None
    ordered = sorted(kinds, key=lambda kind: -len(kinds[kind]))
    shown, columns = ordered[:_MOST_KINDS], sorted(odd, key=lambda name: (name.casefold(), name))

    def cell(column: str, kind: frozenset[tuple[str, str]]) -> str:
        return "category" if (column, LEVEL_MARK) in kind else "yes" if (column, "") in kind else "-"

    head = ("column", *(_some(kinds[kind]) for kind in shown))
    rows = [(_plain(column), *(cell(column, kind) for kind in shown)) for column in columns[:_MOST_ROWS]]
    cut = len(columns) > _MOST_ROWS or len(ordered) > _MOST_KINDS
    differ = sorted({_plain(column) for column, _ in ordered[0] ^ ordered[1] if column in odd}) or columns
    return Conflict(
        sites=[site for kind in ordered[1:] for site in kinds[kind]],
        reason=f"The sites' columns differ: only one of {kinds[ordered[0]][0]} and {kinds[ordered[1]][0]} "
        f"has the features {listed([repr(name) for name in differ])}."
        + f" In all, {len(columns)} differ in {len(ordered)} ways; the table has the first."
        * cut,
        mend=mends.COLUMNS,
        table=(head, *rows),
    )


def _labels(sites: Mapping[str, Description]) -> Conflict | None:
    """A site may lack a class. It may not have a coding that fits no other site's."""
    sets = _sets((site, data.classes) for site, data in sites.items() if len(data.classes) > 1)
    groups = _sets((site, data.classes) for site, data in sites.items() if is_group(data))
    whole = [own for own in sets if own in groups and not all(sites[site].rare_labels for site in sets[own])]
    pairs = len(whole) > 1 and all(len(own) == 2 for own in sets)
    if not (_fall_apart(sets) or pairs or _are_recounts([own for own in sets if own in groups], sets)):
        return None
    who = _who_has(sets)
    if len(sets) == 2:
        usual, odd = sorted(sets, key=lambda own: -len(sets[own]))
        ours, theirs = (listed([_plain(name) for name in order_classes(own)]) for own in (odd, usual))
        who = (
            f"{listed(sets[odd])} {'have' if sets[odd][1:] else 'has'} the labels {ours}, "
            f"and the other sites {theirs} ({listed(sets[usual])})"
        )
    return Conflict(_minority(sets), f"The sites' labels conflict: {who}.", mends.LABELS)


def _levels(column: str, sets: Sets) -> Conflict | None:
    named = {own: holders for own, holders in _without_other(sets).items() if len(own) > 1}
    # With many rare levels, such as wards or drugs, each site may truly name others.
    closed = [own for own in named if own in sets or len(own) == 2]
    if not (_fall_apart(named) and len(closed) > 1) and not _are_recounts([*named.keys() & sets], named):
        return None
    reason = f"The levels of '{_plain(column)}' conflict: {_who_has(named)}."
    return Conflict(_minority(named), reason, mends.levels(column))


def _level_sets(sites: Mapping[str, Description]) -> dict[str, Sets]:
    found: dict[str, Sets] = {}
    for features, holders in _sets((site, data.features) for site, data in sites.items()).items():
        levels: dict[str, set[str]] = {}
        for column, mark, level in sorted(name.partition(LEVEL_MARK) for name in features):
            if mark and level:
                levels.setdefault(column, set()).add(level)
        for column, own in levels.items():
            found.setdefault(column, {}).setdefault(frozenset(own), []).extend(holders)
    return found


def _sets(pairs: Iterable[tuple[str, Iterable[str]]]) -> Sets:
    """The sites that have each distinct set of names."""
    found: Sets = {}
    for site, names in pairs:
        found.setdefault(frozenset(names), []).append(site)
    return found


def _without_other(sets: Sets) -> Sets:
    named = _sets((site, own - {OTHER_LEVEL}) for own, holders in sets.items() for site in holders)
    return {own: holders for own, holders in named.items() if own}


def _fall_apart(sets: Collection[frozenset[str]]) -> bool:
    """Whether they form groups with no name in common."""
    joined: list[frozenset[str]] = []
    for own in sets:
        linked = own.union(*(other for other in joined if other & own))
        joined = [linked, *(other for other in joined if not other & own)]
    return len(joined) > 1


def _is_recount(one: frozenset[str], other: frozenset[str]) -> bool:
    """Whether one counts from 0 what the other counts from 1."""
    from_zero, from_one = ({str(start + n) for n in range(len(one))} for start in (0, 1))
    return len(one) > 1 and (one, other) in ((from_zero, from_one), (from_one, from_zero))


def _are_recounts(sets: Collection[frozenset[str]], among: Collection[frozenset[str]]) -> bool:
    """Whether two are, and no site has the names of both."""
    pairs = (one | other for one in sets if "0" in one for other in sets if _is_recount(one, other))
    return any(not any(both <= own for own in among) for both in pairs)


def _who_has(sets: Sets) -> str:
    ordered = sorted(sets, key=lambda own: len(sets[own]))
    shown = ordered if len(ordered) <= _MOST_KINDS else [*ordered[: _MOST_KINDS - 1], ordered[-1]]
    return "; ".join(
        f"{listed([repr(_plain(name)) for name in order_classes(own)])} at {listed(sets[own])}"
        for own in shown
    )


def _holders(sets: Sets, chosen: Iterable[frozenset[str]]) -> list[str]:
    return sorted(site for own in chosen for site in sets[own])


def _minority(sets: Sets) -> list[str]:
    most = max(map(len, sets.values()))
    return _holders(sets, [own for own in sets if len(sets[own]) < most] or sets)


def _some(sites: list[str]) -> str:
    return ", ".join(sites) if len(sites) <= 3 else f"{sites[0]} and {len(sites) - 1:,} more"


def _plain(name: str) -> str:
    """A site's text, fit for a terminal."""
    return printable(name[:60])
