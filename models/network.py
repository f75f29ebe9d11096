"""What every neural model offers, so that one trainer serves them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import nn

from ..common.files import Arrays

_INFERENCE_BATCH = 1024


@contextmanager
def single_thread() -> Iterator[None]:
    """Keep torch to one thread. Small models run no slower, and sums do not depend on the core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Network(nn.Module, ABC):
    """A model whose loss is a sum over records, with no layer that mixes the records of a batch."""

    @abstractmethod
    def losses(self, x: torch.Tensor, y: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
        """Return the (n,) training loss of each record, drawing any randomness from `generator`."""

    def arrays(self) -> Arrays:
        """Return a copy of the weights."""
        return {name: value.detach().numpy().copy() for name, value in self.state_dict().items()}

    def load(self, arrays: Arrays) -> None:
        """Take the weights from `arrays`, which may hold other entries too."""
        self.load_state_dict({name: torch.tensor(arrays[name]) for name in self.state_dict()})

    @torch.no_grad()
    @single_thread()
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
