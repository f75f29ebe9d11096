"""Turn recordings into columns, on all cores, and only once."""

import hashlib
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.cores import in_order
from ...common.errors import InputError
from ...common.files import read_bytes
from ...common.progress import Progress
from ...datasets.formats.audio import load_sound
from ...datasets.records import Records, Skipped
from ...datasets.sound import acoustics, dynamics
from ...datasets.sound.names import SOUND_SUFFIXES
from ...datasets.sound.sources import without_sources
from .cache import EmbeddingCache

_BATCH = 64

Extractor = tuple[str, list[str], Callable[[Path], np.ndarray]]


def extract(records: Records, feature_set: str, *, cache: Path, progress: Progress) -> Records:
    """Give recordings their features, skipping any that are silent or damaged. A table is left as it is."""
    marked = records.x.shape[1] > 0
    if without_sources(records).x.shape[1] or (
        marked and not records.sources[0].lower().endswith(SOUND_SUFFIXES)
    ):
        return records
    signature, names, measure = {"compare": _compare, "dynamics": _dynamics}.get(feature_set, _builtin)()
    files = [Path(source) for source in records.sources]
    keys = [hashlib.sha256(read_bytes(file)).digest()[:16] for file in files]
    # What is cached is not decoded again, so the key names the check that it has passed.
    store = EmbeddingCache(cache / "sounds", f"{signature} live")
    rows, skipped = store.find(set(keys)), list(records.skipped)
    missing = [(key, file) for key, file in zip(keys, files, strict=True) if key not in rows]

    def attempt(file: Path) -> np.ndarray | Skipped:
        try:
            return measure(file).astype(np.float32)
        except InputError as error:
            return Skipped(str(file), str(error).removeprefix(f"{file}: "))

    if batches := [missing[start : start + _BATCH] for start in range(0, len(missing), _BATCH)]:
        progress.stage("Extracting features", total=len(batches))
    with closing(
        in_order(attempt, [file for _, file in missing], title="Recordings", thread_safe=True)
    ) as found:
        for batch in batches:
            results = [(key, next(found)) for key, _ in batch]
            skipped += [row for _, row in results if isinstance(row, Skipped)]
            if done := {key: row for key, row in results if not isinstance(row, Skipped)}:
                store.add(done)
                rows |= done
            progress.step({})
    if not rows:
        raise InputError(f"{skipped[-1].path}: {skipped[-1].reason}")
    kept = records.take(np.array([key in rows for key in keys]))
    x = np.stack([rows[key] for key in keys if key in rows])
    unread = set(records.sources.tolist()) - set(kept.sources.tolist())
    read_as = tuple(own for own in records.read_as if own.path not in unread)
    kept = replace(kept, warnings=tuple(own for own in kept.warnings if own.path not in unread))
    return replace(
        kept,
        x=np.hstack([x, kept.x]),
        features=(*names, *kept.features),
        skipped=tuple(skipped),
        read_as=read_as,
    )


def _dynamics() -> Extractor:
    def measure(file: Path) -> np.ndarray:
        return dynamics.describe(load_sound(file, acoustics.RATE, live=True)[0])

    return f"dynamics {dynamics.VERSION}", list(dynamics.NAMES), measure


def _builtin() -> Extractor:
    def measure(file: Path) -> np.ndarray:
        return np.array(list(acoustics.describe(load_sound(file, acoustics.RATE, live=True)[0]).values()))

    return f"builtin {acoustics.VERSION}", list(acoustics.describe(np.zeros(acoustics.RATE))), measure


def _compare() -> Extractor:
    try:
        import opensmile
    except ImportError as error:
        raise InputError(
            "feature_set = 'compare' needs the opensmile extra: pip install '.[opensmile]'."
        ) from error
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        smile = opensmile.Smile(opensmile.FeatureSet.ComParE_2016, opensmile.FeatureLevel.Functionals)

    def measure(file: Path) -> np.ndarray:
        """One rate for all, so that a recording's features do not depend on its recorder's."""
        sound, rate = load_sound(file, acoustics.RATE, live=True)
        return np.ravel(smile(sound.clip(-1, 32767 / 32768).astype(np.float32), rate))

    return f"compare {opensmile.__version__}", list(smile.feature_names), measure
