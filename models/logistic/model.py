"""A logistic model as it is stored and applied."""

from dataclasses import dataclass

import numpy as np

from ...common.files import Arrays
from ..scaling import transform

PREFIX = "logistic."


def is_logistic(model: Arrays) -> bool:
    """Whether a model's arrays are those of a `Logistic`."""
    return PREFIX + "weights" in model


def softmax(logits: np.ndarray) -> np.ndarray:
    """(n, classes) probabilities from the (n, classes - 1) log odds against the first class."""
    full = np.column_stack([np.zeros(len(logits)), logits])
    powers = np.exp(full - full.max(axis=1, keepdims=True))
    return np.asarray(powers / powers.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Logistic:
    """A row goes through `log`, `limits`, `centre` and `factor`, `unit_length` and `weights`, in that order.

    Attributes:
        centre: (features,) taken off each value. A missing value counts as this one.
        factor: (features,) multiplies what is left; 0 silences a feature.
        weights: (1 + features, classes - 1) for the log odds of each later class against the first.
            Row 0 is the intercept.
        log: First take sign(x) log(1 + |x|).
        limits: (2, features) the least and the greatest value, to which others are cut.
        unit_length: Divide each scaled row by its length, unless that is 0.
    """

    centre: np.ndarray
    factor: np.ndarray
    weights: np.ndarray
    log: bool = False
    limits: np.ndarray | None = None
    unit_length: bool = False

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """(n, features) float64, before `unit_length`."""
        values = transform(x, log=self.log)
        if self.limits is not None:
            values = values.clip(*self.limits)
        return np.where(np.isnan(values), 0, (values - self.centre) * self.factor)

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """(n, 1 + features) what `weights` multiplies: a 1, and the scaled row."""
        rows = self.scaled(x)
        if self.unit_length:
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            rows = rows / np.where(lengths > 0, lengths, 1)
        return np.column_stack([np.ones(len(rows)), rows])

    def scores(self, x: np.ndarray) -> np.ndarray:
        """(n, classes) each class's probability."""
        return softmax(self.inputs(x) @ self.weights)

    def arrays(self) -> Arrays:
        """The entries of a stored model."""
        own = {name: value for name, value in vars(self).items() if value is not None}
        return {PREFIX + name: np.asarray(value, np.float64) for name, value in own.items()}

    @classmethod
    def of(cls, model: Arrays) -> "Logistic":
        """The inverse of `arrays`. Other entries are passed over."""
        return cls(
            centre=model[PREFIX + "centre"],
            factor=model[PREFIX + "factor"],
            weights=model[PREFIX + "weights"],
            log=bool(model[PREFIX + "log"]),
            limits=model.get(PREFIX + "limits"),
            unit_length=bool(model[PREFIX + "unit_length"]),
        )
