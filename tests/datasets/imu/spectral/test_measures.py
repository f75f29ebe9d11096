import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from vitalfed.datasets.imu.spectral.measures import MEASURES, feature_rows, ranges

TIME = np.arange(500) / 50
NOISE = np.random.default_rng(0).normal(0, 0.002, (8, 3, 500))


def measured(windows, rate=50):
    rows = feature_rows(
        windows, np.full(len(windows), rate), MEASURES, np.zeros((len(windows), 0), bool), top=rate / 2
    )
    return dict(zip(ranges(MEASURES, (), ""), rows.T, strict=True))


def test_a_sine_has_its_own_power_frequency_and_direction():
    found = measured(NOISE[:1] + np.outer([0.3, 0.4, 0], np.sin(2 * np.pi * 6 * TIME)) + 9.8)
    assert 10 ** found["total power, still"] == pytest.approx(0.5**2 / 2, rel=0.02)
    assert found["tremor frequency, still"] == pytest.approx(6, abs=0.02)
    assert 10 ** found["jerk, still"] == pytest.approx(6, abs=0.05)
    assert found["off-axis power at 3-8 Hz, still"] == -3
    assert max(MEASURES[:7], key=lambda name: found[f"{name}, still"]) == "power at 5-7 Hz"
    assert found["share of time moving"] == 0 and np.isnan(found["jerk, moving"])


def test_white_noise_has_power_by_the_width_of_each_band():
    found = measured(NOISE)
    logs = np.array([found[f"{name}, still"].mean() for name in MEASURES[:7]])
    widths = np.log10([1.2, 1.5, 2, 2, 3, 5, 10])
    np.testing.assert_allclose(logs, widths - widths.mean(), atol=0.08)


def test_a_row_depends_neither_on_other_windows_nor_on_how_the_sensor_is_turned():
    windows = NOISE + np.outer([1, 0.2, 0], np.sin(5 * TIME)) * np.arange(8)[:, None, None] / 4
    whole, turned = measured(windows), measured(Rotation.random(random_state=0).as_matrix() @ windows[4:5])
    assert whole["share of time moving"].tolist() == [0, 0, 1, 1, 1, 1, 1, 1]
    np.testing.assert_allclose([own[4] for own in whole.values()], np.ravel([*turned.values()]), atol=1e-5)


def test_what_a_slow_rate_cannot_hold_is_missing():
    found = measured(NOISE[:1, :1, :16], rate=16)
    missing = [name for name in MEASURES if np.isnan(found[f"{name}, still"])]
    assert missing == ["power at 10-15 Hz", "power at 15-25 Hz", "off-axis power at 8-20 Hz"]
