import os
import sys
from urllib.error import URLError

import numpy as np
import pytest
import torch

from vitalfed.clients.features import cache, embeddings
from vitalfed.common.errors import InputError
from vitalfed.common.progress import Progress
from vitalfed.datasets.imu.images.transform import ImageOptions
from vitalfed.datasets.records import Records

WINDOWS = np.random.default_rng(0).normal(0, 0.2, (40, 3, 64)).astype(np.float32)


class Watcher(Progress):
    def __init__(self, stop_at=None):
        self.total, self.steps, self.stop_at = 0, 0, stop_at

    def stage(self, title, *, total=None):
        self.total = total

    def step(self, figures):
        self.steps += 1
        if self.steps == self.stop_at:
            raise KeyboardInterrupt


@pytest.fixture
def embed(tmp_path):
    def embed(x=WINDOWS, *, backbone=None, weights=None, progress=None, rate=50, cache="cache", **values):
        return embeddings.embed(
            Records.of(x, classes=()),
            ImageOptions(**{"image_size": 32} | values),
            rate=rate,
            backbone=backbone,
            weights=weights,
            cache=tmp_path / cache,
            progress=progress or Progress(),
        )

    return embed


@pytest.fixture
def drawn(monkeypatch):
    """How many windows each batch had that was computed."""
    counts, to_images = [], embeddings.to_images

    def counted(windows, options, *, rate):
        counts.append(len(windows))
        return to_images(windows, options, rate=rate)

    monkeypatch.setattr(embeddings, "to_images", counted)
    return counts


def test_pixels_need_no_torchvision(embed, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    watcher = Watcher()
    records = embed(progress=watcher, image_size=128)
    assert records.x.shape == (40, 3072) and records.x.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(records.x, axis=1), 1, atol=1e-5)
    assert watcher.total == watcher.steps == 3
    assert {file.stat().st_mode & 0o777 for file in tmp_path.rglob("*.npz")} == {0o600}
    assert not embed(np.zeros((1, 1, 64)), transform="mel").x.any()


def test_only_new_windows_are_computed(embed, drawn):
    first = embed()
    np.testing.assert_array_equal(embed(WINDOWS[[7, 2, 7]]).x, first.x[[7, 2, 7]])
    assert sum(drawn) == 40
    changed = WINDOWS.copy()
    changed[3, 0, 0] += 1
    assert np.flatnonzero((embed(changed).x != first.x).any(axis=1)).tolist() == [3]
    assert sum(drawn) == 41


def test_the_signature_follows_what_changes_the_rows(embed, drawn):
    x = WINDOWS[:1]
    runs = [embed(x), embed(x, fold=False), embed(x, amplitude=None), embed(x, rate=25), embed(x[:, :2])]
    assert len({records.features for records in runs}) == sum(drawn) == 5
    assert embed(x, mel_bands=20).features == runs[0].features


def test_an_interrupted_run_keeps_its_work(embed, drawn):
    with pytest.raises(KeyboardInterrupt):
        embed(progress=Watcher(stop_at=2))
    embed()
    assert drawn == [16, 16, 8]


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: data[:9000] + bytes(8) + data[9008:]]
)
def test_a_damaged_cache_is_computed_again(embed, drawn, tmp_path, damage):
    first = embed()
    (file,) = tmp_path.rglob("*.npz")
    file.write_bytes(damage(file.read_bytes()))
    np.testing.assert_array_equal(embed().x, first.x)
    embed()
    assert sum(drawn) == 80


def test_the_cache_drops_what_was_used_longest_ago(embed, drawn, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 30_000)  # two files of one window
    for rate in (50, 25, 50, 20):
        embed(WINDOWS[:1], rate=rate)
        for file in tmp_path.rglob("*.npz"):
            os.utime(file, (file.stat().st_mtime - 10,) * 2)
    assert sum(drawn) == 3 and len(list(tmp_path.rglob("*.npz"))) == 2
    embed(WINDOWS[:1], rate=50)
    assert sum(drawn) == 3
    assert embed().x.shape == (40, 3072)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*.npz")) <= 30_000


def test_missing_torchvision_names_the_extra(embed, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    with pytest.raises(InputError, match="extra 'imu'"):
        embed(backbone="mobilenet_v2")


@pytest.mark.parametrize("content", [torch.nn.Linear(1, 1), [1], {"epoch": 3}, None])
def test_a_file_that_is_no_state_dict(embed, tmp_path, content):
    path = tmp_path / "w.pt"
    path.write_text("<html>") if content is None else torch.save(content, path)
    with pytest.raises(InputError, match=r"w\.pt: .*state_dict"):
        embed(backbone="mobilenet_v2", weights=path)


@pytest.fixture(scope="module")
def state():
    return pytest.importorskip("torchvision").models.squeezenet1_0().state_dict()


def test_a_backbone_is_known_by_its_tensors_and_built_only_for_new_windows(
    embed, state, tmp_path, monkeypatch
):
    def run(state, x=WINDOWS[:3], **more):
        torch.save(state, tmp_path / "w.pt")
        return embed(x, **{"backbone": "squeezenet1_0", "weights": tmp_path / "w.pt"} | more)

    first = run(state)
    np.testing.assert_allclose(np.linalg.norm(first.x, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(run(state, WINDOWS[1:2], cache="other").x[0], first.x[1], atol=1e-5)
    other = run(state | {"features.0.bias": state["features.0.bias"] + 1})
    assert other.features != first.features and not np.allclose(other.x, first.x)
    with pytest.raises(InputError, match=r"w\.pt: not the weights of mobilenet_v2"):
        run(state, backbone="mobilenet_v2")
    monkeypatch.setitem(sys.modules, "torchvision", None)
    again = run({key: tensor for key, tensor in state.items() if key.startswith("features")})
    assert again.features == first.features
    np.testing.assert_array_equal(again.x, first.x)


def test_without_a_file_the_weights_are_downloaded_or_it_is_an_error(embed, state, monkeypatch):
    def offline(url, **options):
        raise URLError("no network")

    fetch = "torchvision.models._api.load_state_dict_from_url"
    monkeypatch.setattr(fetch, offline)
    with pytest.raises(InputError, match=r"no network.*--set weights=FILE"):
        embed(backbone="squeezenet1_0")
    monkeypatch.setattr(fetch, lambda url, **options: state)
    assert embed(WINDOWS[:1], backbone="squeezenet1_0").x.shape == (1, 512)


def test_real_weights_tell_a_tremor_from_noise(embed, state, real_data):
    tremors = np.sin(0.6 * np.arange(64) + np.arange(6).reshape(2, 3, 1)) * 0.3
    weights = next((real_data / "weights").glob("*.pt"))
    x = embed(
        np.concatenate([tremors, WINDOWS[:2]]), backbone="mobilenet_v2", weights=weights, image_size=96
    ).x
    assert (x @ x.T - np.eye(4)).argmax(axis=1).tolist() == [1, 0, 3, 2]
