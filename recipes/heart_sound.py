"""Recipe `heart-sound`: vertical SecureBoost, on recordings or on any tables that share ids."""

from collections.abc import Sequence
from pathlib import Path

from ..common.progress import Progress
from ..datasets.columns.options import TableOptions
from ..datasets.records import Records
from ..datasets.sound.reader import SoundOptions, read_keyed, write_keyed
from ..protocol.settings.secureboost import BoostSettings
from ..runtime.bases.vertical import VerticalRecipe


class HeartSoundSettings(SoundOptions, BoostSettings):
    """Settings of `heart-sound`."""


class HeartSound(VerticalRecipe[HeartSoundSettings]):
    """Finds abnormal heart sounds where institutions have different columns and few positives are known."""

    name = "heart-sound"
    title = "Abnormal heart sounds, with columns at different institutions (SecureBoost, Qiu et al. 2024)"
    settings = HeartSoundSettings
    reading = TableOptions
    # The parties' tables differ, so the guest's ways of reading its own are not theirs.
    local = tuple(TableOptions.model_fields)

    def read(
        self, path: Path, settings: HeartSoundSettings, features: Sequence[str] | None = None
    ) -> Records:
        return read_keyed(path, settings, features=features)

    def write(self, records: Records, folder: Path) -> None:
        write_keyed(records, folder)

    def prepare(
        self, records: Records, settings: HeartSoundSettings, *, cache: Path, progress: Progress
    ) -> Records:
        from ..clients.features.sounds import extract

        return extract(records, settings.feature_set, cache=cache, progress=progress)
