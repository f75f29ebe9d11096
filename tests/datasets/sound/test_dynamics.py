import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from vitalfed.datasets.sound import dynamics

TIME = np.arange(40_000) / 2000
NOISE = np.random.default_rng(0).normal(size=len(TIME))


def swinging(hertz):
    return 0.01 * NOISE * np.exp(1.5 * np.sin(2 * np.pi * hertz * TIME))


@pytest.mark.parametrize(("hertz", "swing"), [(1.2, "0.7_2"), (3, "2_4"), (6, "4_8")])
def test_a_swing_in_loudness_falls_in_its_own_band(hertz, swing):
    found = dict(zip(dynamics.NAMES, dynamics.describe(swinging(hertz)), strict=True))
    assert np.exp(found[f"band_200_400_swing_{swing}"]) > 0.8


def test_gain_polarity_and_colouring_change_little():
    sound = swinging(1.2)
    plain = dynamics.describe(sound)
    np.testing.assert_allclose(dynamics.describe(-0.003 * sound + 0.1), plain, atol=1e-6)
    muffled = dynamics.describe(sosfilt(butter(1, 60, fs=2000, output="sos"), sound))
    assert np.abs(muffled - plain).mean() < 0.1 < 1 < np.abs(dynamics.describe(swinging(3)) - plain).mean()


@pytest.mark.parametrize("sound", [np.zeros(2000), NOISE[:2000], np.r_[np.zeros(6000), NOISE[:2001]]])
def test_short_and_silent_sounds_give_finite_features(sound):
    assert np.isfinite(dynamics.describe(sound)).sum() == 30
