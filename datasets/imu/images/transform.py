"""Windows of movement as images. Each image depends on its own window and the settings alone."""

from functools import lru_cache

import numpy as np

from ....common.errors import InputError
from . import plots
from .fields import field
from .options import Backbone, ImageOptions

__all__ = ["Backbone", "ImageOptions", "to_images"]

_PAIRS_AT_ONCE = 2_000_000


def to_images(windows: np.ndarray, options: ImageOptions, *, rate: float) -> np.ndarray:
    """(n, 3, size, size) float32 in [0, 1] for (n, axes, samples) windows at `rate` samples a second.

    Three axes are the three colours; one axis is grey; with two, blue is their mean.
    """
    count, axes, samples = windows.shape
    _check(options, samples)
    size = options.image_size
    images = np.empty((count, 3, size, size), np.float32)
    step = max(_PAIRS_AT_ONCE // (axes * max(samples, size) ** 2), 1)
    for start in range(0, count, step):
        signals = _scaled(windows[start : start + step], options.amplitude)
        drawn = _draw(signals, options, rate).astype(np.float32, copy=False)
        drawn = _resizer(size, drawn.shape[-2]) @ drawn @ _resizer(size, drawn.shape[-1]).T
        images[start : start + step, :axes] = drawn
        images[start : start + step, axes:] = drawn.mean(axis=1, keepdims=True)
    return np.clip(images, 0, 1, out=images)


def _check(options: ImageOptions, samples: int) -> None:
    if options.transform == "recurrence" and (options.dimension - 1) * options.delay > samples - 2:
        raise InputError(
            f"dimension={options.dimension} and delay={options.delay} leave no two points in a window of "
            f"{samples} samples. Lower one of them."
        )
    if options.transform == "poincare" and 2 * options.coarse_graining > samples:
        raise InputError(
            f"coarse_graining={options.coarse_graining} leaves no two values in a window of {samples} "
            "samples. Lower it."
        )


def _scaled(windows: np.ndarray, amplitude: float | None) -> np.ndarray:
    """Each axis less its mean, such as gravity, in amplitudes. A flat axis becomes zero."""
    centred = windows - windows.mean(axis=-1, keepdims=True, dtype=np.float64)
    scale = amplitude or np.maximum(centred.std(axis=-1, keepdims=True), 1e-12)
    return (centred / scale).astype(np.float32)


def _draw(signals: np.ndarray, options: ImageOptions, rate: float) -> np.ndarray:
    match options.transform:
        case "recurrence":
            drawn = plots.recurrence(
                signals, dimension=options.dimension, delay=options.delay, threshold=options.threshold
            )
            return plots.fold(drawn) if options.fold else drawn
        case "mel":
            return plots.mel(signals, bands=options.mel_bands, rate=rate)
        case "poincare":
            return plots.poincare(signals, coarse_graining=options.coarse_graining)
        case kind:
            return field(signals, kind)


@lru_cache(maxsize=4)
def _resizer(new: int, old: int) -> np.ndarray:
    """(new, old) weights that make each new pixel the mean of the area it covers, so none is passed over."""
    edges, pixels = np.linspace(0, old, new + 1)[:, None], np.arange(old)
    covered = np.maximum(np.minimum(edges[1:], pixels + 1) - np.maximum(edges[:-1], pixels), 0)
    return (covered * (new / old)).astype(np.float32)
