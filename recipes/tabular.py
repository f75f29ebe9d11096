"""Recipe `tabular`: a small network on any labelled table."""

from collections.abc import Sequence
from pathlib import Path

from ..datasets.records import Records
from ..datasets.tables.reader import TableOptions, read_visits
from ..protocol.settings.classifier import ClassifierSettings
from ..runtime.bases.table import TableRecipe


class TabularSettings(TableOptions, ClassifierSettings):
    """Settings of `tabular`."""


class Tabular(TableRecipe[TabularSettings]):
    """Any table with a label column."""

    name = "tabular"
    title = "A small network, logistic regression or trees, on any labelled table"
    settings = TabularSettings
    reading = TableOptions

    def read(self, path: Path, settings: TabularSettings, features: Sequence[str] | None = None) -> Records:
        return read_visits(path, settings, features=features)
