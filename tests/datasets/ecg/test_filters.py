import numpy as np
import pytest
from scipy import interpolate, ndimage
from scipy import signal as dsp

from vitalfed.datasets.ecg import filters, running


def walk(length):
    return 5 + np.random.default_rng(length).normal(size=length).cumsum()


@pytest.mark.parametrize("length", [51, 64, 1000, 20_001])
@pytest.mark.parametrize(
    ("rate", "band", "order"),
    [(250, (16, 40), 4), (250, (1, 35), 2), (50, (0.5, 22.5), 2), (360, (0.5, 40), 2), (8000, (0.5, 40), 2)],
)
def test_band_passes_give_what_scipy_gives(rate, band, order, length):
    x, ours = walk(length), filters.band_pass(rate, *band, order)
    sos = dsp.butter(order, band, "bandpass", fs=rate, output="sos")
    assert np.allclose(filters.forwards(ours, x), dsp.sosfilt(sos, x - x[0]), atol=1e-6)
    assert np.allclose(filters.both_ways(ours, x), dsp.sosfiltfilt(sos, x), atol=1e-6)
    mirrored = dsp.sosfiltfilt(sos, x, padtype="even", padlen=length - 1)
    assert np.allclose(filters.both_ways(ours, x, mirrored=length - 1), mirrored, atol=1e-6)
    if rate == 250:
        single = filters.both_ways(ours, x.astype(np.float32))
        assert single.dtype == np.float32
        assert np.allclose(single, dsp.sosfiltfilt(sos, x), atol=1e-4 * np.ptp(x))


@pytest.mark.parametrize(("rate", "hertz"), [(360, 60), (110, 50), (101, 50)])
def test_two_equal_notches_give_what_scipy_gives(rate, hertz):
    x, sos = walk(3000), [np.concatenate(dsp.iirnotch(hertz, 8, fs=rate))] * 2
    assert np.allclose(filters.forwards(filters.notch(rate, hertz, 8) * 2, x), dsp.sosfilt(sos, x - x[0]))


@pytest.mark.parametrize("length", [50, 4321])
@pytest.mark.parametrize(("up", "down"), [(25, 36), (125, 64), (5, 1), (1, 4), (1, 200), (1, 1), (249, 250)])
def test_resampling_gives_what_scipy_gives(up, down, length):
    x = walk(length)
    assert np.allclose(filters.resampled(x, up, down), dsp.resample_poly(x, up, down, padtype="edge"))


def test_the_spline_is_scipys():
    x, places = walk(500), np.linspace(0, 499, 1400).reshape(10, -1)
    assert np.allclose(filters.on_spline(x, places), ndimage.map_coordinates(x, places[None], mode="nearest"))


@pytest.mark.parametrize("length", [4, 60])
def test_akimas_curve_is_scipys(length):
    x, y = np.random.default_rng(0).integers(1, 6, length).cumsum(), walk(length)
    y[20:30], places = 1, np.arange(x[0], x[-1] + 1)
    expected = interpolate.Akima1DInterpolator(x, y, method="makima")(places)
    assert np.allclose(filters.akima(x, y, places), expected)


@pytest.mark.parametrize("length", [1, 2, 5, 13, 200])
def test_running_figures_are_scipys(length):
    x = walk(length)
    for count in (1, 4, 9, 12, 25):
        assert np.array_equal(running.running_max(x, count), ndimage.maximum_filter1d(x, count))
        assert np.allclose(running.running_sum(x, count) / count, ndimage.uniform_filter1d(x, count))
    for count in (5, 9):
        expected = ndimage.generic_filter(x, np.median, count, mode="mirror")
        assert np.array_equal(running.running_median(x, count), expected)
