"""A made-up cohort of the shape of Yoo et al. (2021), with planted groups whose labels conflict.

Each visit is in one of three latent states, which shift its features. In group g, state s has the HAM-D
band (s + g) mod 3. So the features tell the state, but neither the group nor, without it, the band.
"""

import csv
import io
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.files import write_atomic

_VISITS = (1, 1, 2, 2, 3, 3, 4, 4, 4, *[5] * 91)
_PHASES = ("baseline", "stress", "recovery")
_SCORES = ((0, 7), (8, 16), (17, 35))
# Each measure's usual value, and the spread of its logarithm.
_MEASURES = {
    "sdnn": (45, 0.2), "nn50": (40, 0.3), "pnn50": (12, 0.3), "rmssd": (35, 0.2), "sdsd": (35, 0.2),
    "nn20": (150, 0.15), "pnn20": (40, 0.12), "mean_nn": (830, 0.05), "median_nn": (825, 0.05),
    "triangular_index": (11, 0.15), "tinn": (210, 0.15), "vlf": (700, 0.35), "lf": (550, 0.35),
    "hf": (400, 0.35), "lf_hf": (1.4, 0.3), "lf_nu": (55, 0.08), "hf_nu": (42, 0.08),
    "total_power": (1700, 0.3), "sd1": (25, 0.2), "sd2": (58, 0.2), "sample_entropy": (1.5, 0.08),
    "dfa_alpha1": (1.05, 0.08), "heart_rate": (72, 0.05), "respiration": (15, 0.08),
    "temperature": (33, 0.01), "skin_conductance": (4, 0.25),
}  # fmt: skip
# In units of each measure's spread.
_STATE_SHIFT, _PERSON_OFFSET, _NOISE = 1.0, 0.25, 0.6


def write_cohort(folder: Path, *, seed: int, groups: int = 3) -> None:
    """Write `visits.csv` into an existing folder: 100 people, 479 visits, 80 features, HAM-D scores."""
    if not 1 <= groups <= len(_SCORES):
        raise InputError(f"groups = {groups}: the synthetic cohort has 1 to {len(_SCORES)} groups.")
    rng = np.random.default_rng(seed)
    names = [f"{measure}_{phase}" for phase in _PHASES for measure in _MEASURES]
    usual, spread = np.tile(np.array(list(_MEASURES.values())).T, len(_PHASES))
    # The states are the same under every seed, so that a model of one cohort fits another.
    shifts = np.random.default_rng(0).permuted(np.tile([[-1], [0], [1]], len(names)), axis=0) * _STATE_SHIFT

    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(["subject", "date", "HAM-D", "planted_group", "synthetic", "age", "sex", *names])
    membership = rng.permutation(len(_VISITS)) % groups
    for person, (visits, group) in enumerate(zip(rng.permutation(_VISITS), membership, strict=True), 1):
        age, sex, first_day = rng.integers(19, 66), rng.integers(2), int(rng.integers(365))
        offset = rng.normal(0, _PERSON_OFFSET, len(names))
        for visit, state in enumerate([*rng.permutation(3), *rng.integers(3, size=2)][:visits]):
            values = usual * np.exp(spread * (shifts[state] + offset + rng.normal(0, _NOISE, len(names))))
            low, high = _SCORES[(state + group) % 3]
            day = date(2020, 1, 1) + timedelta(first_day + 21 * visit)
            score = low + int(rng.random() * (high - low + 1))
            writer.writerow(
                [f"S{person:03}", day, score, group, "yes", age, sex, *(f"{v:.5g}" for v in values)]
            )
    write_atomic(folder / "visits.csv", stream.getvalue().encode())
