"""Recipe `hrv-clusters`: personalised cluster models on heart rate variability."""

from collections.abc import Sequence
from pathlib import Path

from ..common.settings import with_defaults
from ..datasets.hrv.reader import HrvOptions, read_hrv
from ..datasets.records import Records
from ..datasets.splits import unit_count
from ..protocol.settings.classifier import ClassifierSettings
from ..runtime.bases.table import TableRecipe


@with_defaults(strategy="clusters", rounds=50, batch_size=128, log_features=True)
class HrvSettings(HrvOptions, ClassifierSettings):
    """Settings of `hrv-clusters`."""


class HrvClusters(TableRecipe[HrvSettings]):
    """Each person is a client, and people whose data pull the model alike share a model."""

    name = "hrv-clusters"
    title = "Personalised models of heart rate variability (PFCM, Yoo et al. 2021)"
    settings = HrvSettings
    reading = HrvOptions

    def read(self, path: Path, settings: HrvSettings, features: Sequence[str] | None = None) -> Records:
        return read_hrv(path, settings, features=features)

    def default_sites(self, records: Records) -> int:
        people = records.subject_count()
        return people if people == unit_count(records) else super().default_sites(records)
