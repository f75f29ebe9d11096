"""The sums from which a logistic model is fitted. Those of disjoint sets of people add up."""

from dataclasses import dataclass

import numpy as np

from .model import softmax

_INTERCEPT_STEPS = 100
# Newton's method overshoots from far off.
LONGEST_INTERCEPT_STEP = 2.0


@dataclass(frozen=True)
class Sample:
    """One site's labelled records.

    Attributes:
        inputs: (n, 1 + features), the first of which is 1.
        y: (n,) classes.
        say: (n,) each record's weight in the loss.
        people: (n,) each record's person, numbered from 0.
    """

    inputs: np.ndarray
    y: np.ndarray
    say: np.ndarray
    people: np.ndarray

    def terms(self, weights: np.ndarray, *, robust: bool) -> dict[str, np.ndarray]:
        """The `loss`, `gradient`, `hessian` and, if `robust`, the `spread` of the people's gradients."""
        logits = self.inputs @ weights
        full = np.column_stack([np.zeros(len(logits)), logits])
        losses = np.logaddexp.reduce(full, axis=1) - full[np.arange(len(full)), self.y]
        chances = softmax(logits)
        rows = gradients(self.inputs, self.y, chances) * self.say[:, None]
        spread = np.zeros((0, 0))
        if robust:
            by_person = np.zeros((self.people.max() + 1, weights.size))
            np.add.at(by_person, self.people, rows)
            spread = by_person.T @ by_person
        return {
            "loss": np.array([losses @ self.say]),
            "gradient": rows.sum(axis=0),
            "hessian": curvature(self.inputs, chances[:, 1:], self.say),
            "spread": spread,
        }

    def with_own_intercept(self, weights: np.ndarray) -> np.ndarray:
        """The weights with the intercept that fits these records best. They must have every class."""
        offsets, ones = self.inputs[:, 1:] @ weights[1:], self.inputs[:, :1]
        intercept, reach, last = -offsets.mean(axis=0), LONGEST_INTERCEPT_STEP, np.zeros(weights.shape[1])
        for _ in range(_INTERCEPT_STEPS):
            chances = softmax(offsets + intercept)
            gradient = self.say @ gradients(ones, self.y, chances)
            step = np.linalg.solve(
                curvature(ones, chances[:, 1:], self.say) + 1e-12 * np.eye(len(last)), gradient
            )
            if (longest := np.abs(step).max()) < 1e-12:
                break
            reach *= 0.5 if step @ last < 0 else 1.2
            last = step * min(reach / longest, 1)
            intercept = intercept - last
        return np.vstack([intercept, weights[1:]])

    def within_terms(self, weights: np.ndarray, *, robust: bool) -> dict[str, np.ndarray]:
        """The terms of the slopes with the site's own intercept profiled out, so that it need not leave.

        Their sum gives the slopes and errors of a fit with an indicator for each site. A site that lacks a
        class adds nothing to them. The intercept's entries are those of the shared one in `weights`,
        which has no bearing on the slopes.
        """
        size, first = weights.size, weights.shape[1]
        shared = self.terms(weights, robust=robust)
        found = {name: np.zeros_like(value) for name, value in shared.items()}
        if len(np.unique(self.y)) > first:
            own = self.terms(self.with_own_intercept(weights), robust=robust)
            hessian, remove = own["hessian"], np.eye(size)
            remove[:, :first] -= hessian[:, :first] @ np.linalg.pinv(hessian[:first, :first])
            found = own | {"gradient": remove @ own["gradient"], "hessian": remove @ hessian @ remove.T}
            if robust:
                found["spread"] = remove @ own["spread"] @ remove.T
        found["gradient"][:first] = shared["gradient"][:first]
        found["hessian"][:first, :first] = shared["hessian"][:first, :first]
        return found


def gradients(inputs: np.ndarray, y: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """(n, weights) each record's gradient, given its (n, classes) probabilities."""
    errors = chances[:, 1:] - (y[:, None] == np.arange(1, chances.shape[1]))
    return np.asarray(inputs[:, :, None] * errors[:, None, :]).reshape(len(y), -1)


def curvature(inputs: np.ndarray, chances: np.ndarray, say: np.ndarray | float = 1) -> np.ndarray:
    """The loss's Hessian for flattened (inputs, k) weights, given the (n, k) chances of their classes."""
    width, classes = inputs.shape[1], chances.shape[1]
    blocks = np.empty((width, classes, width, classes))
    for one in range(classes):
        for other in range(one + 1):
            bend = say * chances[:, one] * ((one == other) - chances[:, other])
            blocks[:, one, :, other] = blocks[:, other, :, one] = (inputs.T * bend) @ inputs
    return blocks.reshape(width * classes, -1)
