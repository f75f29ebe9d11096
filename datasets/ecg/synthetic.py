"""Generated heartbeats, for a demonstration without a network. They say nothing about real patients."""

import numpy as np

from ...common.seeds import generator
from ..records import Records
from .shape import BEAT_LENGTH, CLASSES, normalise

# Each wave is a bell curve: time from the R peak and width, both in RR intervals, and height in mV.
_P, _T = (-0.20, 0.028, 0.15), (0.32, 0.055, 0.30)
_QRS = [(-0.035, 0.011, -0.12), (0.0, 0.014, 1.0), (0.036, 0.013, -0.25)]
_KINDS = {
    "normal": (0.58, [_P, *_QRS, _T]),
    "ventricular": (0.18, [(-0.40, 0.055, 0.30), (0.0, 0.045, 1.2), (0.10, 0.04, -0.45), (0.32, 0.08, -0.5)]),
    "inverted ventricular": (0.08, [(-0.40, 0.055, 0.30), (0.01, 0.05, -1.3), (0.30, 0.08, 0.55)]),
    "atrial premature": (0.06, [(-0.66, 0.014, 1.0), (-0.34, 0.055, 0.30), (-0.14, 0.02, -0.1), *_QRS, _T]),
    "ST elevation": (0.05, [_P, *_QRS[:2], (0.13, 0.08, 0.35), (0.29, 0.07, 0.45)]),
    "T inversion": (0.05, [_P, *_QRS, (0.32, 0.06, -0.32)]),
}
_TIME = np.linspace(-0.75, 0.55, BEAT_LENGTH)


def synthetic_beats(count: int, seed: int) -> Records:
    """Generate (count, 140) z-normalised beats in the `centred` window, about 58% of them normal."""
    rng = generator(seed, "synthetic beats")
    kinds = rng.choice(len(_KINDS), count, p=[share for share, _ in _KINDS.values()])
    x = rng.normal(0, 1, (count, BEAT_LENGTH)) * rng.uniform(0.008, 0.025, (count, 1))
    x += rng.uniform(0, 0.04, (count, 1)) * np.sin(2 * _TIME + rng.uniform(0, 2 * np.pi, (count, 1)))
    for kind, (_, waves) in enumerate(_KINDS.values()):
        chosen = kinds == kind
        shape = (int(chosen.sum()), 1)
        time = _TIME * rng.normal(1, 0.04, shape) + rng.normal(0, 0.003, shape)
        for centre, width, height in waves:
            distance = (time - centre * rng.normal(1, 0.03, shape)) / (width * rng.lognormal(0, 0.08, shape))
            x[chosen] += height * rng.lognormal(0, 0.12, shape) * np.exp(-(distance**2) / 2)
    return Records.of(normalise(x), kinds > 0, classes=CLASSES, source="synthetic", synthetic=True)
