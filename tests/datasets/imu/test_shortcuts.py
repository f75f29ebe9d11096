"""The reader's own arithmetic against the libraries that it stands in for."""

import numpy as np
import pytest
from scipy import signal

from vitalfed.datasets.imu.spectral.measures import welch
from vitalfed.datasets.imu.ticks import median
from vitalfed.datasets.imu.windows import decimate


@pytest.mark.parametrize(("samples", "factor"), [(4089, 8), (1000, 9), (41, 5), (6, 5), (8001, 80)])
def test_decimating_is_scipys(samples, factor):
    lines = np.random.default_rng(0).normal(3, 1, (3, samples))
    expected = signal.resample_poly(lines, 1, factor, axis=1, padtype="reflect")
    np.testing.assert_allclose(decimate(lines, factor), expected, rtol=1e-12)


@pytest.mark.parametrize(("samples", "size"), [(500, 128), (500, 77), (64, 64), (9, 8), (2, 2)])
def test_the_spectrum_is_scipys(samples, size):
    x = np.random.default_rng(0).normal(3, 1, (4, 3, samples))
    np.testing.assert_allclose(welch(x, size), signal.welch(x, nperseg=size)[1], rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_the_median_is_numpys(count):
    values = np.random.default_rng(count).normal(size=count)
    assert median(values) == np.median(values)
