"""DP-SGD (Abadi et al. 2016), the same for every network, with Opacus's per-record gradient norms."""

import warnings
from functools import reduce

import numpy as np
import torch
from opacus import GradSampleModuleFastGradientClipping

from ....models.network import Network, small_model_mode
from ....models.optimisers import optimiser
from ....privacy.guard import Guard
from ....protocol.general import Train, Update
from ....protocol.run_settings import TrainingSettings

_CHUNK = 64
# Lengths are measured in single precision, so they are taken as a little longer.
_MARGIN = 1.0001

# Opacus's hooks need only the gradient of a layer's output, which is the case that torch warns of.
warnings.filterwarnings("ignore", "Full backward hook is firing")


class PrivateLearner:
    """Trains one network on Poisson samples of a site's units, with clipped gradients and noise."""

    def __init__(self, network: Network, guard: Guard, settings: TrainingSettings) -> None:
        self._network = network
        self._guard = guard
        self._settings = settings.model_copy(update={"learning_rate": settings.dp_learning_rate})
        self._opacus = GradSampleModuleFastGradientClipping(network, loss_reduction="sum")
        self._opacus.disable_hooks()
        # Augmentation and the VAE's samples must be secret too: they depend on a record's place in its batch.
        self._generator = torch.Generator().manual_seed(int(guard.random.words(1)[0]))

    @small_model_mode()
    @np.errstate(over="ignore", invalid="ignore")
    def train(
        self,
        x: np.ndarray,
        y: np.ndarray,
        units: np.ndarray,
        request: Train,
        *,
        size: float,
        importance: np.ndarray,
    ) -> Update:
        """One round, paid for before it starts. A step whose sample is empty still gets its noise.

        Args:
            units: (n,) each record's unit.
            size: The site's noisy number of units, which it has already released.
            importance: (n,) each record's weight, at most 1. It scales the clipped gradient, since
                clipping would erase a weight in the loss.
        """
        network, guard, plan = self._network, self._guard, self._guard.round
        network.load(request.weights)
        guard.charge_round()
        names, unit = np.unique(units, return_inverse=True)
        step, expected = optimiser(network.weights, self._settings), plan.sample_rate * size
        for _ in range(plan.steps):
            chosen = (guard.random.uniform(len(names)) < plan.sample_rate)[unit]
            total = self.clipped_gradient(x[chosen], y[chosen], unit[chosen], importance[chosen])
            gradient = (total + plan.noise * guard.random.normal(len(total))) / expected
            if request.proximal_mu:
                gradient += request.proximal_mu * (network.weights - request.weights)
            step(gradient.astype(np.float32))
        deviation = plan.noise / expected / plan.steps**0.5
        return Update(weights=network.vector(), num_examples=round(size), noise=deviation)

    def clipped_gradient(
        self, x: np.ndarray, y: np.ndarray, units: np.ndarray, importance: np.ndarray
    ) -> np.ndarray:
        """The sum of the units' gradients in multiples of `dp_clip`, each of length 1 at the most."""
        total = np.zeros(len(self._network.weights))
        if self._guard.terms.unit == "record":
            for start in range(0, len(x), _CHUNK):
                part = slice(start, start + _CHUNK)
                total += self._records(x[part], y[part], importance[part])
        else:
            for person in np.unique(units):
                own = units == person
                total += self._person(x[own], y[own], importance[own])
        return total

    def _losses(self, x: np.ndarray, y: np.ndarray) -> torch.Tensor:
        return self._network.losses(torch.tensor(x), torch.tensor(y), self._generator)

    def _records(self, x: np.ndarray, y: np.ndarray, importance: np.ndarray) -> np.ndarray | float:
        if not len(x):
            return 0.0
        self._opacus.enable_hooks()
        try:
            losses = self._losses(x, y)
            losses.sum().backward(retain_graph=True)
        finally:
            self._opacus.disable_hooks()
        lengths = self._opacus.get_norm_sample().detach()
        self._network.zero_grad()
        # One record that overflows must not show in the result, so it is left out.
        if not (finite := lengths.isfinite().numpy()).all():
            return self._records(x[finite], y[finite], importance[finite])
        factors = torch.tensor(importance, dtype=torch.float32) / (lengths * _MARGIN).clamp(
            min=self._settings.dp_clip
        )
        return self._network.gradient(losses @ factors)

    def _person(self, x: np.ndarray, y: np.ndarray, importance: np.ndarray) -> np.ndarray | float:
        shares = torch.tensor(importance / importance.sum(), dtype=torch.float32)
        parts = (slice(start, start + _CHUNK) for start in range(0, len(x), _CHUNK))
        gradient = reduce(
            np.add, (self._network.gradient(self._losses(x[p], y[p]) @ shares[p]) for p in parts)
        )
        length = _MARGIN * float(torch.from_numpy(gradient).norm())
        if not np.isfinite(length):
            return 0.0
        return gradient * (float(importance.mean()) / max(length, self._settings.dp_clip))
