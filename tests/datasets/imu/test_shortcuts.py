"""The reader's own arithmetic against the libraries that it stands in for."""

import numpy as np
import pytest
from scipy import signal

from vitalfed.datasets.imu.spectral.measures import welch
from vitalfed.datasets.imu.ticks import median
from vitalfed.datasets.imu.windows import resample


@pytest.mark.parametrize(("count", "factor"), [(512, 8), (9000, 9), (9, 5), (2, 5), (500, 80), (40_000, 1)])
def test_resampling_in_blocks_is_scipys_of_the_whole(count, factor):
    rng, samples = np.random.default_rng(0), count * factor // 4 + 1
    times, values = np.arange(samples) + rng.uniform(0, 0.01, samples), rng.normal(9, 1, (samples, 3))
    step = (factor - 0.5) / 4
    grid = times[0] + np.arange((count - 1) * factor + 1) * (step / factor)
    fine = [np.interp(grid, times, axis) for axis in values.T]
    expected = signal.resample_poly(fine, 1, factor, axis=1, padtype="reflect")
    np.testing.assert_allclose(resample(times, values, count, step), expected, rtol=1e-12)


@pytest.mark.parametrize(("samples", "size"), [(500, 128), (500, 77), (64, 64), (9, 8), (2, 2)])
def test_the_spectrum_is_scipys(samples, size):
    x = np.random.default_rng(0).normal(3, 1, (4, 3, samples))
    np.testing.assert_allclose(welch(x, size), signal.welch(x, nperseg=size)[1], rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_the_median_is_numpys(count):
    values = np.random.default_rng(count).normal(size=count)
    assert median(values) == np.median(values)
