"""What every neural model offers, so that one trainer serves them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import nn

from ..common.errors import PayloadError

_INFERENCE_BATCH = 256


@contextmanager
def small_model_mode(*, onednn: bool = False) -> Iterator[None]:
    """Keep torch to one thread, and by default away from oneDNN, which is slow to set up.

    Small models run no slower for it, and sums do not depend on the number of cores.
    """
    threads, before = torch.get_num_threads(), torch.backends.mkldnn.enabled
    torch.set_num_threads(1)
    torch.backends.mkldnn.enabled = onednn  # type: ignore[assignment]
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.backends.mkldnn.enabled = before


class Network(nn.Module, ABC):
    """A model whose loss is a sum over records, with no layer that mixes the records of a batch."""

    @abstractmethod
    def losses(self, x: torch.Tensor, y: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
        """Return the (n,) training loss of each record, drawing any randomness from `generator`."""

    @cached_property
    def tensors(self) -> list[nn.Parameter]:
        """The parameters, in the order in which the layers were made."""
        return list(self.parameters())

    @cached_property
    def weights(self) -> np.ndarray:
        """All parameters end to end, in the same memory: writing here changes the network."""
        flat = nn.utils.parameters_to_vector(self.tensors).detach()
        nn.utils.vector_to_parameters(flat, self.tensors)
        return flat.numpy()

    def vector(self) -> np.ndarray:
        """Return a copy of the weights."""
        return self.weights.copy()

    def load(self, weights: np.ndarray) -> None:
        """The inverse of `vector`."""
        if weights.shape != self.weights.shape:
            raise PayloadError("the weights do not fit the model")
        self.weights[:] = weights

    def gradient(self, loss: torch.Tensor) -> np.ndarray:
        """The gradient of a loss, laid out as `weights`."""
        return np.concatenate([part.numpy().ravel() for part in torch.autograd.grad(loss, self.tensors)])

    @torch.no_grad()
    @small_model_mode()
    def infer(self, x: np.ndarray) -> np.ndarray:
        """Return the output for any number of records, in bounded memory."""
        starts = range(0, max(len(x), 1), _INFERENCE_BATCH)
        return np.concatenate([self(torch.tensor(x[i : i + _INFERENCE_BATCH])).numpy() for i in starts])


N = TypeVar("N", bound=Network)


def seeded(build: Callable[[], N], seed: int) -> N:
    """Build a network with weights that depend only on `seed`, leaving torch's global state alone."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return build()
