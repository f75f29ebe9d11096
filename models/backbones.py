"""Frozen ImageNet networks from torchvision, as functions from an image to one vector."""

import re
from collections import OrderedDict
from collections.abc import Mapping
from types import ModuleType

import torch
from torch import nn

from ..common.errors import InputError

_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_HEADS = ("avgpool", "classifier", "fc")
# torchvision's DenseNet checkpoints predate its present names for these layers.
_OLD_DENSE_NAME = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12])\.")
# timm's names for MobileNetV2: its ends, the place of each stage's first block, and the layers of a block.
_TIMM_ENDS = {"conv_stem": "0.0", "bn1": "0.1", "conv_head": "18.0", "bn2": "18.1"}
_TIMM_STAGES = (1, 2, 4, 7, 11, 14, 17)
_TIMM_FIRST = {"conv_dw": "0.0", "bn1": "0.1", "conv_pw": "1", "bn2": "2"}
_TIMM_LATER = {"conv_pw": "0.0", "bn1": "0.1", "conv_dw": "1.0", "bn2": "1.1", "conv_pwl": "2", "bn3": "3"}
_TIMM_BLOCK = re.compile(r"blocks\.([0-6])\.(\d)\.(\w+)")


class WeightsError(InputError):
    """A state dict is not that of the backbone. The caller adds where it came from."""


def torchvision_models() -> ModuleType:
    """Import `torchvision.models`, or say how to get it."""
    try:
        from torchvision import models
    except Exception as error:  # one built for another torch raises RuntimeError, OSError and more
        raise InputError(
            f"A backbone needs torchvision, which cannot be imported ({error}). Install vitalfed with the "
            "extra 'imu', with versions of torch and torchvision that were built for each other."
        ) from error
    return models


def backbone_tensors(state: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Those entries of a state dict that decide an embedding, as float32 under torchvision's names."""
    named = {_OLD_DENSE_NAME.sub(r"\1\2.", key.removeprefix("module.")): state[key] for key in state}
    if "conv_stem.weight" in named:
        named = {_from_timm(key): tensor for key, tensor in named.items()}
    return {
        key: tensor.detach().float()
        for key, tensor in named.items()
        if key.split(".")[0] not in _HEADS and not key.endswith("num_batches_tracked")
    }


def _from_timm(key: str) -> str:
    layer, _, tensor = key.rpartition(".")
    if layer in _TIMM_ENDS:
        return f"features.{_TIMM_ENDS[layer]}.{tensor}"
    if block := _TIMM_BLOCK.fullmatch(layer):
        stage = int(block[1])
        if inner := (_TIMM_LATER if stage else _TIMM_FIRST).get(block[3]):
            return f"features.{_TIMM_STAGES[stage] + int(block[2])}.conv.{inner}.{tensor}"
    return key


class FrozenBackbone(nn.Module):
    """The network `name` without its classifier: (n, 3, size, size) in [0, 1] to (n, width) mean features.

    Raises:
        WeightsError: `state` lacks a weight, has one of another shape or not finite, or has one too many.
    """

    def __init__(self, name: str, state: Mapping[str, torch.Tensor]) -> None:
        super().__init__()
        models = torchvision_models()
        with torch.device("meta"):  # allocates nothing, and leaves no random weight to fall back on
            whole = models.get_model(name, weights=None)
        layers = OrderedDict((key, layer) for key, layer in whole.named_children() if key not in _HEADS)
        if name.startswith("densenet"):
            layers["relu"] = nn.ReLU()
        self.layers = nn.Sequential(layers)
        given = backbone_tensors(state)
        _check(name, given, backbone_tensors(self.layers.state_dict()))
        self.layers.to_empty(device="cpu")
        for key, tensor in self.layers.state_dict().items():
            tensor.copy_(given.get(key, torch.zeros(())))  # only counts of batches are not given
        self.requires_grad_(False).eval()

    def train(self, mode: bool = True) -> "FrozenBackbone":
        """Stay in evaluation mode, where no image's features depend on the rest of its batch."""
        return super().train(False)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        mean, deviation = (torch.tensor(values).view(3, 1, 1) for values in (_MEAN, _DEVIATION))
        normalised = ((images - mean) / deviation).contiguous(memory_format=torch.channels_last)
        return self.layers(normalised).mean(dim=(2, 3))


def _check(name: str, given: Mapping[str, torch.Tensor], needed: Mapping[str, torch.Tensor]) -> None:
    faults = {
        "missing": [key for key in needed if key not in given],
        "of another shape": [key for key in needed if key in given and given[key].shape != needed[key].shape],
        "unknown": [key for key in given if key not in needed],
        "not finite": [key for key, tensor in given.items() if not tensor.isfinite().all()],
    }
    if found := [f"{len(keys)} {fault}, such as '{keys[0]}'" for fault, keys in faults.items() if keys]:
        raise WeightsError(f"not the weights of {name}: {'; '.join(found)}.")
