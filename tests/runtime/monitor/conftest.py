import numpy as np
import pytest

from vitalfed.models.relative.rule import CUT_KEY, SIGNS_KEY, SUM_KEY, USUAL
from vitalfed.server.run_folder import RunFolder, StoredModel


@pytest.fixture(scope="session")
def model():
    return {SIGNS_KEY: USUAL[:, :-1], SUM_KEY: USUAL[:, -1:], CUT_KEY: np.array([3.5])}


@pytest.fixture(scope="session")
def run(tmp_path_factory, model):
    folder = tmp_path_factory.mktemp("run")
    RunFolder(folder).save_model(StoredModel("ecg-anomaly", {}, ("normal", "abnormal"), (), False, model))
    return folder


@pytest.fixture(scope="session")
def ecg():
    """A minute at 250 Hz in counts, the times of its beats, and those of the early, wide ones."""
    rng, t = np.random.default_rng(0), np.arange(60 * 250) / 250
    beats = 0.7 + 0.8 * np.arange(74) + rng.normal(0, 0.01, 74)
    beats[(odd := [20, 33, 50, 66])] -= 0.28
    signal = rng.normal(0, 0.01, len(t)) + 0.1 * np.sin(t)
    usual, wide = (
        [(-0.16, 0.02, 0.1), (0, 0.012, 1), (0.25, 0.05, 0.25)],
        [(0, 0.03, 1.5), (0.22, 0.06, -0.4)],
    )
    for number, beat in enumerate(beats):
        for delay, width, height in wide if number in odd else usual:
            signal += height * np.exp(-0.5 * ((t - beat - delay) / width) ** 2)
    return np.round(400 + 200 * signal), beats, beats[odd]
