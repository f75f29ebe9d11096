"""DP-SGD (Abadi et al. 2016), the same for every network, with Opacus's per-record gradients."""

import itertools
import logging

import numpy as np
import torch

from ....models.network import Network, small_model_mode
from ....models.optimisers import optimiser
from ....privacy.clipping import Piece, clip_and_add
from ....privacy.guard import Guard
from ....privacy.randomness import SecretRandom
from ....protocol.general import Train, Update
from ....protocol.private import check_training
from ....protocol.run_settings import TrainingSettings
from .batches import batches_of, filled, places_of
from .record_gradients import RecordGradients

log = logging.getLogger(__name__)

_CHUNK = 64
# The most numbers that the gradients of one chunk's records may have.
_CHUNK_NUMBERS = 2**26
# Where the Mersenne Twister's 624 words lie in the state of a torch generator.
_TWISTER = slice(24, 24 + 624 * 8)


def secret_generator(random: SecretRandom) -> torch.Generator:
    """A generator for torch with 64 secret bits. `manual_seed` keeps only 32, which could all be tried."""
    generator = torch.Generator()
    state, stream = generator.get_state(), SecretRandom.repeatable(int(random.words(1)[0]))
    state.numpy()[_TWISTER] = stream.octets(_TWISTER.stop - _TWISTER.start)
    return generator.set_state(state)


class PrivateLearner:
    """Trains one network on Poisson samples of a site's units, with clipped gradients and noise."""

    def __init__(self, network: Network, guard: Guard, settings: TrainingSettings) -> None:
        check_training(settings)
        self._network = network
        self._guard = guard
        self._settings = settings.model_copy(update={"learning_rate": settings.dp_learning_rate})
        self._gradients = RecordGradients(network)
        self._chunk = min(max(_CHUNK_NUMBERS // len(network.weights), 1), _CHUNK)
        # Augmentation and the VAE's samples must be secret too: one record more changes who gets which.
        self._generator = secret_generator(guard.random)

    @small_model_mode()
    @np.errstate(all="ignore")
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
        # Steps are taken on a copy, since a layer may change its own weights by what it sees.
        weights = network.vector()
        step, expected = optimiser(weights, self._settings), plan.sample_rate * size
        for _ in range(plan.steps):
            chosen = (guard.random.uniform(len(names)) < plan.sample_rate)[unit]
            total = self.clipped_gradient(x[chosen], y[chosen], unit[chosen], importance[chosen])
            gradient = (total + plan.noise * guard.random.normal(len(total))) / expected
            if request.proximal_mu:
                gradient += request.proximal_mu * (weights - request.weights)
            step(gradient.astype(np.promote_types(weights.dtype, np.float32)))
            network.load(weights)
        deviation = plan.noise / expected / plan.steps**0.5
        return Update(weights=network.vector(), num_examples=round(size), noise=deviation)

    def clipped_gradient(
        self, x: np.ndarray, y: np.ndarray, units: np.ndarray, importance: np.ndarray
    ) -> np.ndarray:
        """The sum of the units' gradients in multiples of `dp_clip`, each of length 1 at the most."""
        by_record = self._guard.terms.unit == "record"
        if by_record:
            places = places_of(x, y, self._chunk)
            groups = batches_of(places)
        else:
            groups = [np.flatnonzero(units == person) for person in np.unique(units)]
        total, failure = np.zeros(len(self._network.weights)), None
        while groups:
            own = groups.pop()
            given = x[own], y[own], importance[own]
            try:
                total += self._records(*given, places[own]) if by_record else self._person(*given)
            except Exception as error:
                # Weights can be made to fail on one record, so a failure must not show in the reply.
                if by_record and len(own) > 1:
                    groups += np.array_split(own, 2)
                else:
                    failure = str(error)
        if failure is not None:
            log.warning("A step left out the records on which the model fails: %s", failure)
        return total

    @small_model_mode()
    def rehearse(self, x: np.ndarray, y: np.ndarray) -> None:
        """Raise what the network raises on made-up records of this shape, which training would only log."""
        # No other axis may pass for that of the records.
        count = next(size for size in itertools.count(2) if size not in x.shape[1:])

        def attempt(value: int) -> None:
            blanks = np.full((count, *x.shape[1:]), value, x.dtype), np.zeros((count, *y.shape[1:]), y.dtype)
            if self._guard.terms.unit == "record":
                self._gradients(lambda: self._losses(*blanks))
            else:
                self._person(*blanks, np.ones(count))

        try:
            attempt(0)
        except Exception:
            # A model may take zeros for padding, and need something besides.
            attempt(1)

    def _losses(self, x: np.ndarray, y: np.ndarray) -> torch.Tensor:
        return self._network.losses(torch.tensor(x), torch.tensor(y), self._generator)

    def _records(
        self, x: np.ndarray, y: np.ndarray, importance: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        index, placed = filled(places, self._chunk), np.zeros(self._chunk)
        placed[places] = importance
        pieces = self._gradients(lambda: self._losses(x[index], y[index]))
        return np.concatenate(clip_and_add(pieces, self._settings.dp_clip, placed))

    def _person(self, x: np.ndarray, y: np.ndarray, importance: np.ndarray) -> np.ndarray:
        shares, gradient = torch.tensor(importance / importance.sum()), np.zeros(len(self._network.weights))
        for part in (slice(start, start + _CHUNK) for start in range(0, len(x), _CHUNK)):
            gradient += self._network.gradient(self._losses(x[part], y[part]).double() @ shares[part])
        return clip_and_add([Piece(gradient[None])], self._settings.dp_clip, float(importance.mean()))[0]
