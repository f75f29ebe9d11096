"""What a beat is, whichever reader or generator it comes from."""

import numpy as np

BEAT_LENGTH = 140
CLASSES = ("normal", "abnormal")
NORMAL, ABNORMAL = 0, 1


def is_flat(beats: np.ndarray) -> np.ndarray:
    """(n,) whether each of (n, samples) finite beats is constant, up to rounding."""
    high, low = beats.max(axis=1), beats.min(axis=1)
    return high / 2 - low / 2 <= 1e-12 * np.maximum(np.abs(high), np.abs(low))


def normalise(beats: np.ndarray) -> np.ndarray:
    """Give each of (n, samples) finite beats, none flat, mean 0 and deviation 1, as float32.

    A beat that is already so is left exactly as it is, so writing and reading it changes nothing.
    """
    peak = np.abs(beats).max(axis=1, keepdims=True)
    scaled = beats / peak  # squares of very large or very small units would leave the range of a float
    mean, deviation = scaled.mean(axis=1, keepdims=True), scaled.std(axis=1, keepdims=True)
    done = (np.abs(mean * peak) < 1e-6) & (np.abs(deviation * peak - 1) < 1e-6)
    return np.where(done, beats, (scaled - mean) / deviation).astype(np.float32)
