"""SGD and Adam on one vector of weights, step for step as `torch.optim` takes them.

`torch.optim` loads torch's compiler, which costs every agent seconds and about 80 MB.
"""

from collections.abc import Callable

import numpy as np

from ..protocol.run_settings import TrainingSettings

Step = Callable[[np.ndarray], None]


def optimiser(weights: np.ndarray, settings: TrainingSettings) -> Step:
    """Return a function that takes a gradient and changes `weights` in place."""
    rate, steps = settings.learning_rate, 0
    first: np.ndarray | float = 0.0
    second: np.ndarray | float = 0.0

    def sgd(gradient: np.ndarray) -> None:
        nonlocal first, steps, weights
        first = settings.momentum * first + gradient if steps else gradient
        weights -= rate * first
        steps += 1

    def adam(gradient: np.ndarray) -> None:
        nonlocal first, second, steps, weights
        steps += 1
        first = 0.9 * first + 0.1 * gradient
        second = 0.999 * second + 0.001 * gradient**2
        weights -= rate / (1 - 0.9**steps) * first / (np.sqrt(second / (1 - 0.999**steps)) + 1e-8)

    return adam if settings.optimiser == "adam" else sgd
