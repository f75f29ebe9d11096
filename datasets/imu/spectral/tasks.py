"""Which of the recordings' tasks get features of their own."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....protocol.settings.movement import MOST_TASKS
from ...columns.names import listed
from ...formats.text.headers import name_key
from ...records import Doubt, Records

_STILL_USED = "Their windows still count, as still or moving."


def task_keys(records: Records) -> np.ndarray:
    """(n,) each record's task without case, spaces and punctuation, so that sites spell it alike."""
    names, which = np.unique(records.task_names(), return_inverse=True)
    return np.asarray(np.array([name_key(name) for name in names.tolist()], str)[which])


def commonest_tasks(keys: np.ndarray, most: int) -> tuple[str, ...]:
    """Up to `most` of (n,) tasks, in the order of the alphabet."""
    names, counts = np.unique(keys[keys != ""], return_counts=True)
    return tuple(sorted(names[np.argsort(-counts, kind="stable")[:most]].tolist()))


def with_chosen_tasks(records: Records, declared: Collection[str], path: Path, *, private: bool) -> Records:
    """For training: the records, with a warning for tasks that go unused or that are declared in vain."""
    found, reasons = set(task_keys(records).tolist()) - {""}, []
    if declared and (others := sorted(found - {*declared})):
        reasons.append(f"the tasks {listed(others)} are not among the setting tasks. {_STILL_USED}")
    if absent := [task for task in declared if task not in found]:
        reasons.append(f"has no recording of the tasks {listed(absent)}. Check tasks and task_column.")
    if found and private and not declared:
        reasons.append(f"with epsilon, only tasks named in --set tasks=A,B are told apart. {_STILL_USED}")
    elif len(found) > MOST_TASKS and not declared:
        reasons.append(f"has {len(found)} tasks, and only {MOST_TASKS} are told apart. Choose with tasks.")
    return _warned(records, path, reasons)


def with_known_tasks(records: Records, known: Collection[str], path: Path) -> Records:
    """For a model that has features of the `known` tasks: the records with no other task."""
    keys = task_keys(records)
    unknown, reasons = ~np.isin(keys, list(known)), []
    if known and unknown.any():
        reasons.append(
            f"{len(np.unique(records.sources[unknown]))} of its recordings have none of the model's tasks, "
            f"{listed(sorted({*known}))}, so only a part of the model judges them. Give each its task in "
            "labels.csv."
        )
    return _warned(replace(records, tasks=np.where(unknown, "", keys)), path, reasons)


def _warned(records: Records, path: Path, reasons: list[str]) -> Records:
    return replace(records, warnings=(*records.warnings, *(Doubt(str(path), own) for own in reasons)))
