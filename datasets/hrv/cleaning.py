"""Telling normal-to-normal intervals from artefacts and ectopic beats."""

import numpy as np

SHORTEST_SECONDS = 0.3
LONGEST_SECONDS = 2.0
TOLERANCE = 0.2
NEIGHBOURHOOD = 11


def find_clean(seconds: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """(n,) which intervals are `normal`, in the physiological range, and near the median of those around."""
    from scipy.ndimage import median_filter

    clean = normal & (seconds >= SHORTEST_SECONDS) & (seconds <= LONGEST_SECONDS)
    kept = seconds[clean]
    if len(kept):
        padded = np.pad(kept, NEIGHBOURHOOD, mode="reflect")
        local = median_filter(padded, NEIGHBOURHOOD)[NEIGHBOURHOOD:-NEIGHBOURHOOD]
        clean[clean] = np.abs(kept - local) <= TOLERANCE * local
    return clean
