"""Windows of movement into the vectors that a site trains on, each computed once."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...common.errors import InputError
from ...common.progress import Progress
from ...datasets.imu.images.transform import ImageOptions, to_images
from ...datasets.records import Doubt, Records
from .cache import EmbeddingCache, window_key

if TYPE_CHECKING:
    import torch

PIXELS_SIZE = 32

# A window's deviation, in amplitudes. PADS, from rest to severe tremor, spans 0.08 to 78.
_LEAST_AMPLITUDES, _MOST_AMPLITUDES = 0.02, 150
# Raise it when the same window and settings come to give another vector.
_VERSION = 1
_BATCH = 16
_ROWS_A_FILE = 128
_SMALLEST_FOR_ALEXNET = 63


def embed(
    records: Records,
    options: ImageOptions,
    *,
    rate: float,
    backbone: str | None,
    weights: Path | None,
    cache: Path,
    progress: Progress,
    hub: bool = False,
) -> Records:
    """Replace one or more (n, axes, samples) windows by (n, width) float32 rows of length 1.

    A row depends on its own window alone; an all-black image stays zero. `features` becomes one text that
    is equal wherever the rows are comparable.

    Args:
        rate: The windows' samples a second.
        backbone: A torchvision name, or None for the pixels of a 3 x 32 x 32 image.
        weights: A file with the backbone's state dict, or None for a download.
        cache: The folder that keeps rows between runs.
        hub: Download from the Hugging Face hub if it has the backbone, and not from torchvision.
    """
    state, network = {}, "pixels"
    if backbone is None:
        options = options.changed(image_size=PIXELS_SIZE)
    else:
        from .backbone_weights import fingerprint, load_weights

        if backbone == "alexnet" and options.image_size < _SMALLEST_FOR_ALEXNET:
            raise InputError(f"alexnet needs an image_size of {_SMALLEST_FOR_ALEXNET} or more. Raise it.")
        state = load_weights(backbone, weights, hub=hub)
        network = f"{backbone} {fingerprint(state)}"
    _, axes, samples = records.x.shape
    signature = f"{network}; {options.image_summary()}; {axes}x{samples} at {rate:g} Hz; v{_VERSION}"

    store = EmbeddingCache(cache, signature)
    keys = [window_key(window) for window in records.x]
    windows = dict(zip(keys, records.x, strict=True))
    rows = store.find(windows)
    if missing := {key: window for key, window in windows.items() if key not in rows}:
        encode = _pixels if backbone is None else _encoder(backbone, state, weights)
        rows |= _compute(missing, lambda x: encode(to_images(x, options, rate=rate)), store, progress)
    warnings = (*records.warnings, *_out_of_scale(records, options))
    return replace(records, x=np.stack([rows[key] for key in keys]), features=(signature,), warnings=warnings)


def _out_of_scale(records: Records, options: ImageOptions) -> list[Doubt]:
    """Files whose every window is drawn as a saturated or a blank image."""
    if options.amplitude is None or "amplitude" not in options.image_summary():
        return []
    sizes = records.x.std(axis=2).max(axis=1) / options.amplitude
    doubts = []
    for word, odd in (("larger", sizes > _MOST_AMPLITUDES), ("smaller", sizes < _LEAST_AMPLITUDES)):
        reason = (
            f"its movements are far {word} than the model's amplitude of {options.amplitude:g}, so the "
            "model cannot tell them apart. Check the unit and the sensor."
        )
        files = set(records.sources[odd].tolist()) - set(records.sources[~odd].tolist())
        doubts += [Doubt(file, reason) for file in sorted(files)]
    return doubts


def _pixels(images: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), -1)


def _encoder(
    backbone: str, state: dict[str, "torch.Tensor"], weights: Path | None
) -> Callable[[np.ndarray], np.ndarray]:
    import torch

    from ...models.backbones import FrozenBackbone, WeightsError

    try:
        network = FrozenBackbone(backbone, state)
    except WeightsError as error:
        raise InputError(
            f"{weights or 'The download'}: {error} Give --set weights=FILE a state dict of that network."
        ) from error
    return lambda images: network(torch.from_numpy(images)).numpy()


def _compute(
    windows: dict[bytes, np.ndarray],
    encode: Callable[[np.ndarray], np.ndarray],
    store: EmbeddingCache,
    progress: Progress,
) -> dict[bytes, np.ndarray]:
    """Encode in batches and store along the way, so that even a killed process keeps most of its work."""
    keys = list(windows)
    batches = [keys[start : start + _BATCH] for start in range(0, len(keys), _BATCH)]
    rows: dict[bytes, np.ndarray] = {}
    unsaved: dict[bytes, np.ndarray] = {}
    progress.stage("Embedding windows", total=len(batches))
    try:
        for batch in batches:
            vectors = encode(np.stack([windows[key] for key in batch])).astype(np.float64)
            vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
            done = dict(zip(batch, vectors.astype(np.float32), strict=True))
            rows |= done
            unsaved |= done
            if len(unsaved) >= _ROWS_A_FILE:
                full, unsaved = unsaved, {}
                store.add(full)
            progress.step({})
    finally:
        if unsaved:
            store.add(unsaved)
    return rows
