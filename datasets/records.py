"""The one shape in which every reader hands over its data."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..common.files import read_arrays, write_arrays

UNLABELLED = -1
# Joins a column's name and one of its levels in the name of an indicator feature.
LEVEL_MARK = " = "
# Begins the end of the name of a feature that is measured in one task, which a site may not have.
TASK_MARK = " [task: "
RECORDS_SUFFIX = ".records.npz"

_FORMAT = 1
# R and some exports write a full stop or a hyphen for a space.
_SPACING = re.compile(r"[\s_]+|(?<=[^\W\d])[.-](?=\w)")
_COLUMNS = ("x", "y", "subjects", "sources", "rows", "times", "ids")
_OPTIONAL = ("measures", "tasks")


@dataclass(frozen=True)
class Skipped:
    """A file, or part of one, that was left out, and why."""

    path: str
    reason: str


@dataclass(frozen=True)
class Doubt:
    """A file or a folder that was read, and why it may have been read wrongly."""

    path: str
    reason: str


@dataclass(frozen=True)
class ReadAs:
    """What a reader took a file for. Files that differ only in `rate` and `seconds` are of one kind.

    Attributes:
        format: The device or the kind of file, such as `Polar ECG` or `label table`.
        columns: Pairs of a role, such as `time`, and the column or signal that has it.
        person: Where the person comes from, such as `column 'study_id'` or `the file's name`.
        rate: Samples a second.
        seconds: How long the recording lasts.
        units: The unit of the values, and how it is known.
        notes: Any other choice, in a few words each.
    """

    path: str
    format: str = ""
    columns: tuple[tuple[str, str], ...] = ()
    person: str = ""
    rate: float | None = None
    seconds: float | None = None
    units: str = ""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Records:
    """Examples and where they came from. One person's records stand in order of time.

    Attributes:
        x: (n, ...) float32 model input.
        y: (n,) index into `classes`, or `UNLABELLED`. Of two classes, 1 is abnormal, ill or patient.
        classes: The names of the labels.
        subjects: (n,) text; empty where the person is not known.
        sources: (n,) text; the file that each record was read from.
        rows: (n,) the record's number within its file, from 1.
        times: (n,) seconds from the start of the recording; NaN where there is no time.
        ids: (n,) text; the key by which other institutions know a record, where it has one.
        features: The names of the columns of `x`, where they have names.
        skipped: What the reader left out.
        synthetic: Whether any of the records were generated rather than measured.
        min_people: The smallest group among them that their site lets a reply describe.
        warnings: Why they may have been read wrongly.
        read_as: What the reader took each file for.
        units: As `COLUMN=UNIT`, the features' units that their files state and their names do not.
        measures: (n, k) further numbers about each record. A join keeps them if all its parts have them.
        tasks: (n,) text; what the person was doing, where any record says so.
    """

    x: np.ndarray
    y: np.ndarray
    classes: tuple[str, ...]
    subjects: np.ndarray
    sources: np.ndarray
    rows: np.ndarray
    times: np.ndarray
    ids: np.ndarray
    features: tuple[str, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    synthetic: bool = False
    min_people: int = 1
    warnings: tuple[Doubt, ...] = ()
    read_as: tuple[ReadAs, ...] = ()
    measures: np.ndarray | None = None
    units: tuple[str, ...] = ()
    tasks: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        y: np.ndarray | None = None,
        *,
        classes: Sequence[str],
        source: str = "",
        subjects: str | Sequence[str] | np.ndarray = "",
        rows: np.ndarray | None = None,
        times: np.ndarray | None = None,
        ids: str | Sequence[str] | np.ndarray = "",
        features: Sequence[str] = (),
        skipped: Sequence[Skipped] = (),
        synthetic: bool = False,
    ) -> "Records":
        """Build the records of one source, filling in what is not known."""
        n = len(x)
        return cls(
            x=np.asarray(x, np.float32),
            y=np.full(n, UNLABELLED) if y is None else np.asarray(y, np.int64),
            classes=tuple(classes),
            subjects=np.broadcast_to(np.asarray(subjects, str), n),
            sources=np.broadcast_to(np.asarray(source, str), n),
            rows=np.arange(1, n + 1) if rows is None else np.asarray(rows, np.int64),
            times=np.full(n, np.nan) if times is None else np.asarray(times, np.float64),
            ids=np.broadcast_to(np.asarray(ids, str), n),
            features=tuple(features),
            skipped=tuple(skipped),
            synthetic=synthetic,
        )

    @classmethod
    def join(cls, parts: Sequence["Records"], skipped: Sequence[Skipped] = ()) -> "Records":
        """Put one or more sets with the same classes and features end to end."""
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (_COLUMNS if len(parts) > 1 else ())
        }
        if len(parts) > 1:
            known = [part.measures for part in parts if part.measures is not None]
            whole = known and all(part.measures is not None or not len(part) for part in parts)
            columns["measures"] = np.concatenate(known) if whole else None
            if any(part.tasks is not None for part in parts):
                columns["tasks"] = np.concatenate([part.task_names() for part in parts])
        return replace(
            parts[0],
            **columns,
            skipped=(*(item for part in parts for item in part.skipped), *skipped),
            synthetic=any(part.synthetic for part in parts),
            warnings=tuple(dict.fromkeys(item for part in parts for item in part.warnings)),
            read_as=tuple(dict.fromkeys(item for part in parts for item in part.read_as)),
        )

    def __len__(self) -> int:
        return len(self.x)

    def _columns(self) -> tuple[str, ...]:
        return (*_COLUMNS, *(name for name in _OPTIONAL if getattr(self, name) is not None))

    def task_names(self) -> np.ndarray:
        """(n,) `tasks`; empty where the task is not known."""
        return np.full(len(self), "") if self.tasks is None else self.tasks

    def measured(self) -> np.ndarray:
        """`measures`, for code that needs them."""
        if self.measures is None:
            raise ValueError("these records have no measures")
        return self.measures

    def take(self, index: np.ndarray) -> "Records":
        """Select records by position or by mask. What was skipped stays with the whole; warnings go along.

        An unbroken stretch shares its memory with the whole, so nobody may change records in place.
        """
        places: Any = np.arange(len(self))[index]
        if len(places) and (np.diff(places) == 1).all():
            places = slice(places[0], places[-1] + 1)
        columns: dict[str, Any] = {name: _take(getattr(self, name), places) for name in self._columns()}
        return replace(self, **columns, skipped=(), read_as=())

    def aligned(self, classes: Sequence[str], features: Sequence[str]) -> "Records":
        """The same records with their classes numbered, and their features ordered, as given.

        An indicator of a level that these records do not have is all zero, and such a task's features are
        missing. A column's case and spacing do not matter.

        Raises:
            KeyError: One of their classes is not in `classes`, or they lack one of `features`.
        """
        numbers = {name: number for number, name in enumerate(classes)}
        y = np.array([*(numbers[name] for name in self.classes), UNLABELLED])[self.y]
        x = self.x
        if tuple(features) != self.features:
            columns = dict(zip(spelled_as(self.features, features), x.T, strict=True))
            absent = {name: np.zeros(len(x), np.float32) for name in features if LEVEL_MARK in name}
            absent |= {name: np.full(len(x), np.nan, np.float32) for name in features if task_of(name)}
            columns = absent | columns
            x = np.stack([columns[name] for name in features], axis=1)
        return replace(self, x=x, y=y, classes=tuple(classes), features=tuple(features))

    def labelled(self) -> "Records":
        """The records that have a label."""
        known = self.y != UNLABELLED
        return self if known.all() else self.take(known)

    def subject_count(self) -> int:
        """How many people are known by an id."""
        return len(set(self.subjects.tolist()) - {""})

    def label_counts(self) -> np.ndarray:
        """(classes,) how many records have each label."""
        return np.bincount(self.y[self.y != UNLABELLED], minlength=len(self.classes))

    def save(self, path: Path) -> None:
        """Store the records exactly, for an agent process of a simulation to `load`."""
        header = {
            "format": _FORMAT,
            "classes": self.classes,
            "features": self.features,
            "synthetic": self.synthetic,
        }
        write_arrays(path, header, {name: getattr(self, name) for name in self._columns()}, private=True)

    @classmethod
    def load(cls, path: Path) -> "Records":
        """Open what `save` stored."""
        header, arrays = read_arrays(path, newest=_FORMAT)
        columns: dict[str, Any] = {name: arrays[name] for name in _COLUMNS}
        columns |= {name: arrays.get(name) for name in _OPTIONAL}
        return cls(
            **columns,
            classes=tuple(header["classes"]),
            features=tuple(header["features"]),
            synthetic=header["synthetic"],
        )


def categories(features: Iterable[str]) -> dict[str, dict[str, int]]:
    """For each category, the place of each of its levels among the features."""
    found: dict[str, dict[str, int]] = {}
    for place, name in enumerate(features):
        column, mark, level = name.partition(LEVEL_MARK)
        if mark:
            found.setdefault(column, {})[level] = place
    return found


def during(feature: str, task: str) -> str:
    """The name of a feature as measured in one task."""
    return f"{feature}{TASK_MARK}{task}]"


def task_of(feature: str) -> str:
    """The task in which a feature is measured; empty if it belongs to none."""
    return feature.partition(TASK_MARK)[2].removesuffix("]") if LEVEL_MARK not in feature else ""


def spelled_as(features: Sequence[str], model: Iterable[str]) -> tuple[str, ...]:
    """The features, with each column spelled as in `model` if it differs from one there in case or spacing.

    Columns that are told apart only so, on either side, stay as they are.
    """
    own, theirs = _spellings(features), _spellings(model)
    renamed = {
        names[0]: theirs[key][0] for key, names in own.items() if len(names) == len(theirs.get(key, ())) == 1
    }
    parts = (name.partition(LEVEL_MARK) for name in features)
    return tuple(renamed.get(column, column) + mark + level for column, mark, level in parts)


def _spellings(features: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for column in dict.fromkeys(name.partition(LEVEL_MARK)[0] for name in features):
        found.setdefault(_SPACING.sub("", column.casefold()), []).append(column)
    return found


def _take(column: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
    """Text that all records share, such as their file's name, stays one value in memory."""
    if column.dtype.kind == "U" and len(column) and column.strides == (0,):
        return np.broadcast_to(column[:1], np.arange(len(column))[index].shape)
    return np.asarray(column[index])
