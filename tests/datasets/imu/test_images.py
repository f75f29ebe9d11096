import sys
import tracemalloc

import numpy as np
import pytest

from vitalfed.common.errors import InputError
from vitalfed.datasets.imu.images import plots
from vitalfed.datasets.imu.images.transform import ImageOptions, to_images

WINDOWS = np.random.default_rng(0).normal(0, 0.2, (5, 3, 100)).astype(np.float32)
CHOICES = [
    {},
    {"amplitude": None},
    {"fold": False, "threshold": 0.5, "dimension": 3, "delay": 2},
    {"transform": "mel"},
    {"transform": "mel", "amplitude": None},
    {"transform": "poincare", "coarse_graining": 3},
]


def draw(windows, **values):
    return to_images(windows, ImageOptions(**{"image_size": 32} | values), rate=50)


@pytest.mark.parametrize("values", CHOICES)
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_an_image_depends_on_its_window_alone_even_beside_flat_and_huge_ones(values, axes):
    windows = WINDOWS[:, :axes].copy()
    windows[1], windows[2] = 9.81, windows[2] * 1e14
    images = draw(windows, **values)
    assert images.shape == (5, 3, 32, 32) and images.dtype == np.float32
    assert images.min() >= 0 and images.max() <= 1 and images[0].std() > 0
    for window, image in zip(windows, images, strict=True):
        np.testing.assert_array_equal(draw(window[None], **values)[0], image)


def test_axes_are_colours():
    three, two, one = (draw(WINDOWS[:, :axes]) for axes in (3, 2, 1))
    np.testing.assert_allclose(one, three[:, [0, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(two[:, 2], three[:, :2].mean(axis=1), atol=1e-6)


def test_only_a_fixed_amplitude_shows_the_size_of_a_movement():
    np.testing.assert_allclose(draw(WINDOWS * 8, amplitude=None), draw(WINDOWS, amplitude=None), atol=1e-5)
    np.testing.assert_allclose(draw(WINDOWS * 8 + 1, amplitude=8), draw(WINDOWS, amplitude=1), atol=1e-5)
    assert draw(WINDOWS * 8).mean() < draw(WINDOWS).mean() / 2


def test_distances_of_a_delay_embedding():
    found = plots.distances(np.array([0.0, 3, 0, 4, 0]), dimension=2, delay=2)
    np.testing.assert_array_equal(found, [[0, 5, 0], [5, 0, 5], [0, 5, 0]])


@pytest.mark.parametrize("n", [2, 7, 8])
def test_the_fold_halves_the_plot_and_loses_no_pair(n):
    pairs = np.tril(np.arange(1, n * n + 1).reshape(n, n), -1)
    folded = plots.fold(pairs + pairs.T)
    assert folded.shape == ((n + 1) // 2, n)
    assert set(folded.ravel()) == set(pairs.ravel())


@pytest.mark.parametrize("hertz", [2, 6, 20])
def test_a_tone_lights_its_mel_band(hertz):
    image = plots.mel(np.sin(2 * np.pi * hertz * np.arange(500) / 50), bands=34, rate=50)
    centres = 700 * np.expm1(np.linspace(0, np.log1p(25 / 700), 36)[1:-1])
    assert len(image) == 34
    assert set(image[::-1].argmax(axis=0)) == {np.abs(centres - hertz).argmin()}


def test_coarse_graining_averages_before_the_poincare_plot():
    swings = np.tile([-9.0, 9.0], 10)
    assert np.argwhere(plots.poincare(swings, coarse_graining=1)).tolist() == [[0, 0], [63, 63]]
    assert np.argwhere(plots.poincare(swings, coarse_graining=2)).tolist() == [[31, 32]]


def test_memory_does_not_grow_with_the_pairs_of_all_windows():
    windows = np.zeros((60, 3, 500), np.float32)  # 180 MB of pairs
    tracemalloc.start()
    try:
        draw(windows, dimension=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize(
    "values", [{"delay": 50, "dimension": 3}, {"coarse_graining": 51, "transform": "poincare"}]
)
def test_settings_too_large_for_the_window(values):
    with pytest.raises(InputError, match=next(iter(values))):
        draw(WINDOWS, **values)


def test_missing_pyts_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyts.image", None)
    with pytest.raises(InputError, match="extra 'imu'"):
        draw(WINDOWS, transform="gramian")
