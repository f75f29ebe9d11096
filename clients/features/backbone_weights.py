"""A backbone's weights, from a file, the Hugging Face hub or torchvision, and their fingerprint."""

import hashlib
import io
import os
from collections.abc import Mapping
from pathlib import Path

import torch

from ...common.errors import InputError
from ...common.files import read_bytes
from ...models.backbones import backbone_tensors, torchvision_models

# Not torchvision's DEFAULT, which may differ between the releases that two sites have.
_RELEASE = "IMAGENET1K_V1"
# A run names a backbone, never a repository, so these are all that it can make a site fetch from the hub.
_REPOSITORIES = {"mobilenet_v2": "timm/mobilenetv2_100.ra_in1k", "resnet18": "timm/resnet18.a1_in1k"}
_HUB_FILE = "model.safetensors"
_EXTRA = "Install vitalfed with the extra 'imu'."


def load_weights(backbone: str, path: Path | None, *, hub: bool = False) -> dict[str, torch.Tensor]:
    """The tensors of a backbone without its classifier. A file can hold tensors only, never code."""
    if not path and hub and backbone in _REPOSITORIES:
        return backbone_tensors(_read_safetensors(_from_hub(_REPOSITORIES[backbone])))
    return backbone_tensors(_read(path) if path else _download(backbone))


def fingerprint(state: Mapping[str, torch.Tensor]) -> str:
    """Sixteen hex digits that depend on the names, shapes and values, not on how they were saved."""
    digest = hashlib.sha256()
    for key in sorted(state):
        digest.update(f"{key}{tuple(state[key].shape)}".encode())
        digest.update(state[key].numpy().astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def _read(path: Path) -> Mapping[str, torch.Tensor]:
    data = read_bytes(path.expanduser())
    # Safetensors begin with the length of a JSON header.
    if data[8:9] == b"{":
        return _read_safetensors(path.expanduser())
    mend = "Give --set weights=FILE a file written by torch.save(model.state_dict(), FILE)."
    try:
        state = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:  # which type depends on where the file is damaged
        raise InputError(f"{path}: damaged, or holds more than tensors. {mend}") from error
    if isinstance(state, dict):
        state = state.get("state_dict", state)
    if not isinstance(state, dict) or not all(
        isinstance(key, str) and isinstance(tensor, torch.Tensor) for key, tensor in state.items()
    ):
        raise InputError(f"{path}: not a state dict. {mend}")
    return state


def _read_safetensors(path: Path) -> Mapping[str, torch.Tensor]:
    try:
        from safetensors.torch import load_file
    except ImportError as error:
        raise InputError(f"{path}: reading it needs the package safetensors. {_EXTRA}") from error
    try:
        return dict(load_file(path))
    except Exception as error:  # which type depends on where the file is damaged
        raise InputError(f"{path}: damaged, or not safetensors. Delete it and fetch it again.") from error


def _from_hub(repository: str) -> Path:
    """The copy on this machine, so that a model keeps its weights; or else a download, with no token."""
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
    try:
        from huggingface_hub import hf_hub_download, try_to_load_from_cache
    except ImportError as error:
        raise InputError(f"Fetching {repository} needs the package huggingface_hub. {_EXTRA}") from error
    try:
        kept = try_to_load_from_cache(repository, _HUB_FILE)
        return Path(kept if isinstance(kept, str) else hf_hub_download(repository, _HUB_FILE, token=False))
    except Exception as error:  # of the network, the hub or the disk
        cause = str(error.__cause__ or error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"{repository} could not be fetched from the Hugging Face hub: {cause}. Fetch its {_HUB_FILE} on "
            "another machine and give it with --set weights=FILE, or choose another model."
        ) from error


def _download(backbone: str) -> Mapping[str, torch.Tensor]:
    published = torchvision_models().get_model_weights(backbone)[_RELEASE]
    try:
        return published.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except Exception as error:  # of the network, the disk, the checksum or a damaged copy
        raise InputError(
            f"The weights of {backbone} could not be downloaded or read from {torch.hub.get_dir()}: {error}. "
            f"Fetch {published.url} on another machine and give it with --set weights=FILE."
        ) from error
