"""Which class and level names a site gives, and its records as they look under a run's names."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....datasets.columns.classes import order_classes
from ....datasets.columns.options import OTHER_LEVEL
from ....datasets.formats.text.headers import name_key
from ....datasets.records import LEVEL_MARK, UNLABELLED, Records, categories, task_of
from ....datasets.splits import unit_ids

LEAST_HOLDERS = 5

# The two values of a yes-or-no column are a coding, and nobody's own text.
_CODINGS = ({"0", "1"}, {"no", "yes"}, {"false", "true"})
# Stands before a class's name in a vote, where the names of levels have their column.
_LABEL = "\n"


@dataclass(frozen=True)
class Names:
    """Classes and features, in order."""

    classes: tuple[str, ...]
    features: tuple[str, ...]


@dataclass(frozen=True)
class Declared:
    """The names that a study or a recipe states, which therefore say nothing about a site.

    Attributes:
        levels: Pairs of a column and a level.
    """

    classes: Collection[str] = ()
    levels: Sequence[tuple[str, str]] = ()
    tasks: Collection[str] = ()

    def levels_of(self, column: str) -> set[str]:
        """The levels of one column, however its name is spelled."""
        return {level for name, level in self.levels if name_key(name) == name_key(column)}


class Holders:
    """Counts the people behind some records.

    Where people are not known, a record counts as one, but a file whose records all agree counts once:
    it may be one person's.

    Args:
        vouched: Whether the site itself says who the people are, rather than the run.
        each_row: Whether it says that each record of no known person is another's.
    """

    def __init__(self, records: Records, *, vouched: bool = True, each_row: bool = False) -> None:
        self._units = unit_ids(records)
        self._unsure = ((records.subjects == "") & (not each_row)) | (not vouched)
        self._files = np.zeros(len(records), np.int64)
        if self._unsure.any():
            self._files = np.unique(records.sources, return_inverse=True)[1]

    def count(self, holds: np.ndarray, known: np.ndarray) -> int:
        """How many hold a value, given (n,) masks of the records that have it, and that have any."""
        differ = np.isin(self._files, self._files[known & ~holds])
        by_file = holds & self._unsure & ~differ
        return len(np.unique(self._units[holds & ~by_file])) + len(np.unique(self._files[by_file]))

    def votes(self, values: np.ndarray, names: Sequence[str]) -> list[str]:
        """Each holder's commonest name, from (n,) places in `names` or -1.

        A vote must depend on its holder alone, so here each of several files of unknown people is one.
        """
        by_file = self._unsure & self._files.any()
        _, holder = np.unique(np.where(by_file, -1 - self._files, self._units), return_inverse=True)
        pairs, counts = np.unique(np.stack([holder, values])[:, values >= 0], axis=1, return_counts=True)
        ranked = sorted(
            zip(counts.tolist(), (names[own] for own in pairs[1]), pairs[0].tolist(), strict=True)
        )
        commonest = {who: name for _, name, who in ranked}
        return [commonest.get(who, "") for who in range(holder.max(initial=-1) + 1)]


def common_names(records: Records, declared: Declared, holders: Holders, *, least: int) -> Names:
    """The names that are declared, or that `least` people hold. A category's other levels become one."""
    labelled = records.y != UNLABELLED
    classes = tuple(
        name
        for number, name in enumerate(records.classes)
        if name in declared.classes
        or set(records.classes) in _CODINGS
        or holders.count(records.y == number, labelled) >= least
    )
    features = list(records.features)
    for column, levels in categories(features).items():
        own, free = records.x[:, list(levels.values())] > 0, {*declared.levels_of(column), OTHER_LEVEL}
        known = own.sum(axis=1) > 0
        for (level, place), holds in zip(levels.items(), own.T, strict=True):
            if level not in free and set(levels) not in _CODINGS and holders.count(holds, known) < least:
                features[place] = _indicator(column, OTHER_LEVEL)
    rare = rare_tasks(records, declared, holders, least=least)
    features = [name for name in features if task_of(name) not in rare]
    return Names(
        classes, tuple(_in_standard_order(features) if features != [*records.features] else features)
    )


def rare_tasks(records: Records, declared: Declared, holders: Holders, *, least: int) -> set[str]:
    """The features' tasks that are not declared, and that fewer than `least` people did."""
    done: dict[str, np.ndarray] = {}
    for place, task in enumerate(map(task_of, records.features)):
        if task and task not in declared.tasks:
            done[task] = np.isfinite(records.x[:, place]) | done.get(task, False)
    everyone = np.ones(len(records), bool)
    return {task for task, holds in done.items() if holders.count(holds, everyone) < least}


def noisy_names(
    records: Records, declared: Declared, holders: Holders, select: Callable[[np.ndarray], Collection[str]]
) -> Names:
    """The names that are declared, or that `select` picks from (holders, columns) votes.

    Neither their order nor the presence of the folded level depends on anyone's data. A task must be
    declared.
    """
    classes = tuple(name for name in records.classes if name in declared.classes)
    votes = [] if classes else [holders.votes(records.y, [_LABEL + name for name in records.classes])]
    groups = categories(records.features)
    for column, levels in groups.items():
        if not declared.levels_of(column):
            own = records.x[:, list(levels.values())] > 0
            values = np.where(own.any(axis=1), own.argmax(axis=1), -1)
            votes.append(holders.votes(values, [_indicator(column, level) for level in levels]))
    passed = select(np.array(votes, object).T) if votes else ()
    given = [name for name in records.features if task_of(name) in ("", *declared.tasks)]
    features = [name.partition(LEVEL_MARK)[0] + LEVEL_MARK * (LEVEL_MARK in name) for name in given]
    features += [name for name in passed if not name.startswith(_LABEL)]
    features += [_indicator(c, level) for c in groups for level in (*declared.levels_of(c), OTHER_LEVEL)]
    return Names(
        classes or order_classes(name[1:] for name in passed if name.startswith(_LABEL)),
        tuple(_in_standard_order(features) if groups else given),
    )


def under(records: Records, names: Names, own: Names) -> Records:
    """The records without any name that neither the run nor the site gave. Each is treated on its own.

    Such a class leaves its records unlabelled, and such a level joins the folded one.

    Args:
        own: What the site gave. These stay, so that a run which lacks one can be refused.
    """
    kept = [name for name in records.classes if name in names.classes or name in own.classes]
    if len(kept) < len(records.classes):
        numbers = [kept.index(name) if name in kept else UNLABELLED for name in records.classes]
        records = replace(records, y=np.array([*numbers, UNLABELLED])[records.y], classes=tuple(kept))
    wanted = {*names.features, *own.features}
    if wanted.issuperset(records.features) or records.x.shape[1:] != (len(records.features),):
        return records
    columns: dict[str, np.ndarray] = {}
    for name, values in zip(records.features, records.x.T, strict=True):
        if name not in wanted and LEVEL_MARK in name:
            name = _indicator(name.partition(LEVEL_MARK)[0], OTHER_LEVEL)
        if name in wanted:
            columns[name] = np.fmax(columns.get(name, values), values)
    x = np.column_stack([np.empty((len(records), 0), np.float32), *columns.values()])
    return replace(records, x=x, features=tuple(columns))


def _indicator(column: str, level: str) -> str:
    return f"{column}{LEVEL_MARK}{level}"


def _in_standard_order(features: Sequence[str]) -> list[str]:
    """Each category stands where it first does, with its levels sorted and the folded one last."""
    groups, ordered = categories(features), list[str]()
    for column, mark in dict.fromkeys(name.partition(LEVEL_MARK)[:2] for name in features):
        if not mark:
            ordered.append(column)
            continue
        levels = sorted(order_classes(filter(None, groups[column])), key=OTHER_LEVEL.__eq__)
        ordered += [_indicator(column, level) for level in levels]
    return ordered
