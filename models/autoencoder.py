"""AnoFed's transformer autoencoder and its variational twin (Raza et al. 2023, section 3.2)."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from .network import Network

PATCH = 10
_BLOCK = 2048
_WIDTH = 32
_HEADS = 4


class BeatAutoencoder(Network):
    """One transformer block over patches of a beat, a small latent vector, and four dense layers back.

    Args:
        length: Samples in a beat; a multiple of `PATCH`.
        latent: Size of the latent vector.
        kl_weight: None for the plain autoencoder; for the VAE, the weight of its KL term.
        augment: Whether training sees distorted beats.
    """

    def __init__(self, *, length: int, latent: int, kl_weight: float | None, augment: bool) -> None:
        super().__init__()
        self.kl_weight = kl_weight
        self.augment = augment
        patches = length // PATCH
        self.positions = _sinusoids(patches)
        self.embed = nn.Linear(PATCH, _WIDTH)
        self.block = _TransformerBlock()
        self.to_latent = nn.Linear(patches * _WIDTH, latent if kl_weight is None else 2 * latent)
        self.decoder = nn.Sequential(
            nn.Linear(latent, 32),
            nn.ReLU(),
            nn.Linear(32, 64),
            nn.ReLU(),
            nn.Linear(64, 128),
            nn.ReLU(),
            nn.Linear(128, length),
        )

    def _encode(self, beats: torch.Tensor) -> torch.Tensor:
        tokens = self.embed(beats.unflatten(1, (-1, PATCH))) + self.positions
        return self.to_latent(self.block(tokens).flatten(1))

    def forward(self, beats: torch.Tensor) -> torch.Tensor:
        """Reconstruct (n, length) beats. The VAE decodes its mean, so a beat's score is repeatable."""
        code = self._encode(beats)
        return self.decoder(code if self.kl_weight is None else code.chunk(2, dim=1)[0])

    def errors(self, beats: np.ndarray) -> np.ndarray:
        """(n, length) each beat less its reconstruction."""
        return beats - self.infer(beats)

    def error_blocks(self, beats: np.ndarray, chosen: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The same for the beats at some positions, in one or more blocks: a day's take 60 MB."""
        chosen = np.arange(len(beats)) if chosen is None else chosen
        for start in range(0, max(len(chosen), 1), _BLOCK):
            yield self.errors(beats[chosen[start : start + _BLOCK]])

    def losses(self, x: torch.Tensor, y: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
        """Mean squared error of each beat, plus the weighted KL divergence for the VAE."""
        code = self._encode(augment(x, generator) if self.augment else x)
        penalty = torch.zeros(len(x))
        if self.kl_weight is not None:
            mean, log_variance = code.chunk(2, dim=1)
            code = mean + (log_variance / 2).exp() * torch.randn(mean.shape, generator=generator)
            penalty = self.kl_weight * (mean**2 + log_variance.exp() - 1 - log_variance).sum(dim=1) / 2
        return ((self.decoder(code) - x) ** 2).mean(dim=1) + penalty


def augment(beats: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    """Distort (n, length) beats in the paper's two ways.

    Realistic, losing little: a change of gain and sensor noise. Random, losing information: one
    patch in ten is blanked.
    """
    count, length = beats.shape
    gain = 1 + 0.1 * torch.randn((count, 1), generator=generator)
    noise = 0.05 * torch.randn(beats.shape, generator=generator)
    kept = torch.rand((count, length // PATCH), generator=generator) >= 0.1
    return (gain * beats + noise) * kept.repeat_interleave(PATCH, dim=1)


class _TransformerBlock(nn.Module):
    """Normalise, attend, add, normalise, dense. Built of plain layers, so per-record gradients work."""

    def __init__(self) -> None:
        super().__init__()
        self.norm_in = nn.LayerNorm(_WIDTH)
        self.query_key_value = nn.Linear(_WIDTH, 3 * _WIDTH)
        self.merge = nn.Linear(_WIDTH, _WIDTH)
        self.norm_out = nn.LayerNorm(_WIDTH)
        self.dense = nn.Linear(_WIDTH, _WIDTH)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        tokens = self.norm_in(tokens)
        heads = self.query_key_value(tokens).unflatten(2, (3, _HEADS, -1))
        query, key, value = heads.permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value)
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return functional.gelu(self.dense(self.norm_out(tokens)))


def _sinusoids(patches: int) -> torch.Tensor:
    rates = torch.exp(torch.arange(0, _WIDTH, 2) * (-math.log(100.0) / _WIDTH))
    angles = torch.arange(patches)[:, None] * rates
    return torch.cat([angles.sin(), angles.cos()], dim=1)
