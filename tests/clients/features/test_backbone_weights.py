import os
from pathlib import Path

import pytest
import torch

from vitalfed.clients.features import backbone_weights
from vitalfed.clients.features.backbone_weights import fingerprint, load_weights
from vitalfed.common import InputError
from vitalfed.models.backbones import FrozenBackbone
from vitalfed.models.network import seeded
from vitalfed.recipes import get_recipe

hub = pytest.importorskip("huggingface_hub")
safetensors = pytest.importorskip("safetensors.torch")


def test_the_hubs_resnet18_fits_and_its_file_gives_the_same_weights():
    try:
        state = load_weights("resnet18", None, hub=True)
    except InputError as error:
        pytest.skip(str(error))
    assert fingerprint(state) == "8727552510f0880a"
    assert FrozenBackbone("resnet18", state)(torch.rand(1, 3, 64, 64)).shape == (1, 512)
    file = Path(hub.try_to_load_from_cache("timm/resnet18.a1_in1k", "model.safetensors"))
    assert fingerprint(load_weights("resnet18", file)) == fingerprint(state)


def test_timms_mobilenet_gives_timms_features(tmp_path):
    timm, images = pytest.importorskip("timm"), torch.rand(4, 3, 64, 64, generator=torch.Generator())
    whole = seeded(lambda: timm.create_model("mobilenetv2_100"), 0)
    for module in whole.modules():
        module.momentum = 1.0
    mean, deviation = (torch.tensor(whole.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std"))
    with torch.no_grad():
        whole((images - mean) / deviation)
        theirs = whole.eval().forward_features((images - mean) / deviation).mean(dim=(2, 3))
    safetensors.save_file(whole.state_dict(), tmp_path / "w")
    ours = FrozenBackbone("mobilenet_v2", load_weights("mobilenet_v2", tmp_path / "w"))(images)
    assert theirs.std() > 1e-2 and (ours - theirs).norm() < 1e-2 * theirs.norm()


def test_only_safetensors_of_a_listed_repository_are_asked_for_and_with_no_token(monkeypatch):
    asked = []

    def offline(*names, **options):
        asked.append((*names, options, os.environ["HF_HUB_DISABLE_TELEMETRY"]))
        raise OSError("no network")

    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *names: None)
    monkeypatch.setattr(hub, "hf_hub_download", offline)
    monkeypatch.setattr(backbone_weights, "_download", lambda name: {"torchvision": torch.zeros(1)})
    with pytest.raises(InputError, match=r"no network.*--set weights=FILE"):
        load_weights("mobilenet_v2", None, hub=True)
    assert [*load_weights("mobilenet_v2", None), *load_weights("vgg16", None, hub=True)] == [
        "torchvision"
    ] * 2
    assert asked == [("timm/mobilenetv2_100.ra_in1k", "model.safetensors", {"token": False}, "1")]
    for name in ("model", "pretrained"):
        with pytest.raises(InputError, match=name):
            get_recipe("imu-balance").with_reading({name: "someone/something"}, [])


def test_damaged_safetensors(tmp_path):
    (tmp_path / "w.safetensors").write_bytes(safetensors.save({"a": torch.zeros(99)})[:-5])
    with pytest.raises(InputError, match=r"w\.safetensors: damaged"):
        load_weights("resnet18", tmp_path / "w.safetensors")
