"""A backbone's weights, from a file or from torchvision's download, and their fingerprint."""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path

import torch

from ...common.errors import InputError
from ...common.files import read_bytes
from ...models.backbones import backbone_tensors, torchvision_models

# Not torchvision's DEFAULT, which may differ between the releases that two sites have.
_RELEASE = "IMAGENET1K_V1"


def load_weights(backbone: str, path: Path | None) -> dict[str, torch.Tensor]:
    """The tensors of a backbone without its classifier. A file can hold tensors only, never code."""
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


def _download(backbone: str) -> Mapping[str, torch.Tensor]:
    published = torchvision_models().get_model_weights(backbone)[_RELEASE]
    try:
        return published.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except Exception as error:  # of the network, the disk, the checksum or a damaged copy
        raise InputError(
            f"The weights of {backbone} could not be downloaded or read from {torch.hub.get_dir()}: {error}. "
            f"Fetch {published.url} on another machine and give it with --set weights=FILE."
        ) from error
