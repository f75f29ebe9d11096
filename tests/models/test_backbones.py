import re
from typing import get_args

import pytest
import torch

from vitalfed.datasets.imu.images.transform import Backbone
from vitalfed.models.backbones import FrozenBackbone, WeightsError
from vitalfed.models.network import seeded

IMAGES = torch.rand(2, 3, 64, 64, generator=torch.Generator().manual_seed(0))
WIDTHS = dict(zip(get_args(Backbone), (1280, 2048, 256, 512, 512, 1024, 1024, 1280, 512), strict=True))


@pytest.fixture(scope="module")
def torchvision():
    return pytest.importorskip("torchvision")


def cheap_state(torchvision, name):
    """Weights of the right shapes, without the seconds that initialising the large networks takes."""
    with torch.device("meta"):
        shapes = torchvision.models.get_model(name).state_dict()
    return {key: torch.tensor(1e-4).expand(tensor.shape) for key, tensor in shapes.items()}


@pytest.mark.parametrize(("name", "width"), WIDTHS.items())
def test_each_backbone_builds_frozen(torchvision, name, width):
    state = cheap_state(torchvision, name)
    published = {re.sub(r"(denselayer\d+\.(norm|conv))", r"\1.", key): state[key] for key in state}
    backbone = FrozenBackbone(name, published).train()
    features = backbone(IMAGES)
    assert features.shape == (2, width) and features.isfinite().all() and not features.requires_grad
    assert not any(module.training for module in backbone.modules())
    assert "IMAGENET1K_V1" in torchvision.models.get_model_weights(name).__members__


@pytest.mark.parametrize("name", ["mobilenet_v2", "shufflenet_v2_x1_0", "densenet121"])
def test_features_are_what_torchvision_gives_its_classifier(torchvision, name):
    whole = seeded(lambda: torchvision.models.get_model(name), 0)
    for module in whole.modules():
        module.momentum = 1.0
    with torch.no_grad():
        whole(IMAGES)  # gives the batch norms statistics under which the features do not vanish
        ours = FrozenBackbone(name, whole.state_dict())(IMAGES)
        whole.classifier = whole.fc = torch.nn.Identity()
        normalise = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
        theirs = whole.eval()(normalise(IMAGES))
    assert theirs.std() > 1e-3
    assert (ours - theirs).norm() < 1e-2 * theirs.norm()


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"features.0.bias": None}, "1 missing"),
        ({"features.0.bias": torch.zeros(1)}, "1 of another shape"),
        ({"features.0.bias": torch.full((64,), torch.nan)}, "1 not finite"),
        ({"features.99.bias": torch.zeros(1)}, "1 unknown"),
    ],
)
def test_wrong_weights_are_an_error(torchvision, change, fault):
    state = cheap_state(torchvision, "alexnet") | change
    with pytest.raises(WeightsError, match=fault):
        FrozenBackbone("alexnet", {key: tensor for key, tensor in state.items() if tensor is not None})
