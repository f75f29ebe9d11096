"""Gramian angular and Markov transition fields, drawn by pyts."""

import warnings

import numpy as np

from ....common.errors import InputError


def field(signals: np.ndarray, kind: str) -> np.ndarray:
    """(..., samples, samples) in [0, 1] for (..., samples) signals. A flat signal gives all ones."""
    try:
        from pyts.image import GramianAngularField, MarkovTransitionField
    except ImportError as error:
        raise InputError(
            f"transform={kind} needs pyts, which cannot be imported ({error}). "
            "Install vitalfed with the extra 'imu', or choose recurrence, mel or poincare."
        ) from error
    drawer = GramianAngularField() if kind == "gramian" else MarkovTransitionField()
    samples = signals.shape[-1]
    fields = np.ones((*signals.shape, samples), np.float32)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some quantiles are equal")
        # One at a time: in a batch, one signal's equal quantiles change how pyts bins the others.
        for signal, out in zip(
            signals.reshape(-1, samples), fields.reshape(-1, samples, samples), strict=True
        ):
            if np.ptp(signal) > 0:
                drawn = drawer.fit_transform(signal[None].astype(np.float64))[0]
                out[:] = (drawn + 1) / 2 if kind == "gramian" else drawn
    return fields
