"""What Newton's method remembers between two rounds, beside the model."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from ...common.files import Arrays
from ...models.logistic.model import Logistic
from ...protocol.logistic import SumTerms

_PREFIX = "fit."


class Ending(IntEnum):
    """Why the steps have stopped. Under separation some weights would grow without end."""

    NONE = 0
    SETTLED = 1
    SEPARATED = 2
    PARTLY_SEPARATED = 3


@dataclass(frozen=True)
class Fit:
    """All are arrays, since a checkpoint holds nothing else.

    Attributes:
        labels: (classes,) counts of training records.
        known: (features,) counts of their values.
        references: The features that are a category's reference level.
        free: (features,) which have weights to fit.
        robust: Whether the sites are asked for `spread`.
        repeated: (features, features) for each that was left out as a repeat, itself and what it repeats.
        inflated: (features,) the variance inflation factor, where that is very high.
        withheld: (features,) how many sites have too few values of each to use them.
        step: The last change of the weights.
        loss: With `counts`, `hessian` and `spread`, the sums before that step, and the penalty.
    """

    labels: np.ndarray
    known: np.ndarray
    class_weights: np.ndarray
    references: np.ndarray
    free: np.ndarray
    robust: np.ndarray
    repeated: np.ndarray
    inflated: np.ndarray
    withheld: np.ndarray
    step: np.ndarray
    loss: np.ndarray
    counts: np.ndarray
    hessian: np.ndarray
    spread: np.ndarray
    ending: np.ndarray

    @classmethod
    def first(cls, weights: np.ndarray, *, robust: bool, **known: np.ndarray) -> "Fit":
        """Before the first step."""
        width = len(weights) - 1
        return cls(
            **known,
            robust=np.array(robust),
            repeated=np.zeros((width, width), bool),
            inflated=np.zeros(width),
            withheld=np.zeros(width),
            step=np.zeros_like(weights),
            loss=np.array(0.0),
            counts=np.zeros(3),
            hessian=np.zeros((0, 0)),
            spread=np.zeros((0, 0)),
            ending=np.array(Ending.NONE),
        )

    def places(self) -> np.ndarray:
        """Where the intercepts and the free features' weights stand among the flattened weights."""
        return np.flatnonzero(np.repeat(np.append(True, self.free), self.step.shape[1]))

    def request(self, model: Logistic, *, tell_intercept: bool = False) -> SumTerms:
        """Asks for the terms at a model."""
        return SumTerms(
            model=model.arrays(),
            class_weights=self.class_weights,
            size=model.weights.size,
            robust=bool(self.robust),
            tell_intercept=tell_intercept,
        )

    def arrays(self) -> Arrays:
        """As entries of a state."""
        return {_PREFIX + name: value for name, value in vars(self).items()}

    @classmethod
    def of(cls, state: Arrays) -> "Fit":
        """The inverse of `arrays`."""
        return cls(**{field.name: state[_PREFIX + field.name] for field in fields(cls)})
