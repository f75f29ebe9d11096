"""Recipe `heart-sound`: a linear score or SecureBoost across parties, on sounds or tables that share ids."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..clients.trainers.trainer import SiteHalf
from ..common.files import Arrays
from ..common.progress import Progress
from ..datasets.columns.names import listed
from ..datasets.columns.options import TableOptions
from ..datasets.records import Doubt, Records
from ..datasets.sound.reader import SoundOptions, read_keyed, write_keyed
from ..datasets.sound.sources import (
    UNKNOWN,
    SourceOptions,
    is_marked,
    sources_of,
    with_sources,
    without_sources,
)
from ..protocol.settings.secureboost import BoostSettings
from ..runtime.bases.vertical import GUEST, VerticalRecipe


class HeartSoundSettings(SoundOptions, BoostSettings):
    """Settings of `heart-sound`."""

    of_trees = (*BoostSettings.of_trees, "feature_set")


class HeartSound(VerticalRecipe[HeartSoundSettings]):
    """Finds abnormal heart sounds where institutions have different columns and few positives are known."""

    name = "heart-sound"
    title = "Abnormal heart sounds, with columns at different institutions (after Qiu et al. 2024)"
    settings = HeartSoundSettings
    reading = TableOptions
    # The parties' tables differ, so the guest's ways of reading its own are not theirs.
    local = (*SourceOptions.model_fields, "known_sources", "preset")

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

        own = settings.method == "trees" or settings.feature_set != "builtin"
        records = extract(
            records, settings.feature_set if own else "dynamics", cache=cache, progress=progress
        )
        if (known := settings.known_sources) is not None:
            return with_sources(records, sources_of(records, known), known)
        return records

    def trainer(self, site: str, records: Records, settings: HeartSoundSettings) -> SiteHalf:
        return super().trainer(site, without_sources(records), settings)

    def shares(self, records: Records, sites: int, seed: int) -> dict[str, Records]:
        """The guest also keeps the sources."""
        shares, sources = super().shares(without_sources(records), sites, seed), sources_of(records)
        if is_marked(records) or len(set(sources.tolist())) > 1:
            shares[GUEST] = with_sources(shares[GUEST], sources)
        return shares

    def unlike_training(self, model: Arrays, records: Records, settings: HeartSoundSettings) -> list[Doubt]:
        doubts = super().unlike_training(model, without_sources(records), settings)
        if settings.known_sources and (new := sources_of(records) == UNKNOWN).any():
            reason = (
                f"the source of {new.sum():,} of the {len(new):,} records is none of "
                f"{listed(settings.known_sources)}, so they have the threshold for a new source."
            )
            doubts.append(Doubt(str(records.sources[new][0]), reason))
        return doubts

    def as_run(self, settings: HeartSoundSettings, model: Arrays) -> HeartSoundSettings:
        return settings.model_copy(
            update={"known_sources": tuple(model.get("sources", np.array([])).tolist())}
        )
