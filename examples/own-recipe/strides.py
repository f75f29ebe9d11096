"""A recipe of one's own: a reader and a setting, on all that `tabular` has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vitalfed.common import InputError
from vitalfed.datasets import Records
from vitalfed.recipes import Tabular, TabularSettings

CLASSES = ("steady", "unsteady")


class StrideSettings(TabularSettings):
    """Settings of `strides`."""

    longest_stride: float = 3.0
    """Seconds beyond which a stride is a pause."""


class Strides(Tabular):
    """Reads `steady/PERSON.txt` and `unsteady/PERSON.txt`, with one stride's seconds on each line."""

    name = "strides"
    title = "Unsteady gait from stride times"
    settings = StrideSettings

    def read(self, path: Path, settings: StrideSettings, features: Sequence[str] | None = None) -> Records:
        files = [file for name in CLASSES for file in sorted((path / name).glob("*.txt"))]
        if not files:
            raise InputError(f"{path}: has no steady/*.txt or unsteady/*.txt.")
        walks = [times[times <= settings.longest_stride] for times in map(np.loadtxt, files)]
        return Records.of(
            np.array([[walk.mean(), walk.std()] for walk in walks]),
            np.array([CLASSES.index(file.parent.name) for file in files]),
            classes=CLASSES,
            subjects=[file.stem for file in files],
            features=("mean", "deviation"),
        )
