"""Small networks that classify a row of features."""

import math

import numpy as np
import torch
from scipy.special import log_softmax
from torch import nn
from torch.nn import functional

from ..common.seeds import derive_seed
from ..protocol.settings.classifier import LearnerSettings
from .network import Network, seeded


class Classifier(Network):
    """Layers that turn (n, features) into (n, classes) logits, trained by cross-entropy.

    Attributes:
        class_weights: (classes,) the weight of a record's loss. It is not one of the model's weights.
    """

    def __init__(self, layers: nn.Module, classes: int) -> None:
        super().__init__()
        self.layers = layers
        self.class_weights = torch.ones(classes)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.layers(x)

    def losses(self, x: torch.Tensor, y: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
        return functional.cross_entropy(self(x), y, self.class_weights, reduction="none")

    def log_probabilities(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(n, classes) under `weights`."""
        self.load(weights)
        return log_softmax(self.infer(x).astype(np.float64), axis=1)


class _Cnn(nn.Module):
    """Yoo et al.: features padded with zeros to a square (80 become 9 x 9), convolutions of 10 and 20
    channels, then two dense layers. The 3 x 3 kernels are unpadded unless the square is too small."""

    def __init__(self, features: int, hidden: int, classes: int) -> None:
        super().__init__()
        self.side = math.isqrt(features - 1) + 1
        padding = int(self.side < 5)
        self.first = nn.Conv2d(1, 10, 3, padding=padding)
        self.second = nn.Conv2d(10, 20, 3, padding=padding)
        self.dense = nn.Linear(20 * (self.side if padding else self.side - 4) ** 2, hidden)
        self.out = nn.Linear(hidden, classes)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        image = functional.pad(x, (0, self.side**2 - x.shape[1])).view(len(x), 1, self.side, self.side)
        maps = self.second(self.first(image).relu()).relu()
        return self.out(self.dense(maps.flatten(1)).relu())


def _image_cnn(features: int, hidden: int, classes: int) -> nn.Module:
    """Ngo et al.: on a flattened colour image, a convolution, pooling, a convolution and two dense layers."""
    side = math.isqrt(features // 3)
    return nn.Sequential(
        nn.Unflatten(1, (3, side, side)),
        nn.Conv2d(3, 8, 5, padding=2),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 16, 4, stride=4),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * (side // 8) ** 2, hidden),
        nn.ReLU(),
        nn.Linear(hidden, classes),
    )


def new_classifier(settings: LearnerSettings, *, features: int, classes: int) -> Classifier:
    """The untrained network of a run."""

    def layers() -> nn.Module:
        hidden = settings.hidden
        match settings.design().network:
            case "linear":
                return nn.Linear(features, classes)
            case "cnn":
                return _Cnn(features, hidden, classes)
            case "image_cnn":
                return _image_cnn(features, hidden, classes)
            case network:
                second = [nn.Linear(hidden, hidden), nn.ReLU()] if network == "head" else []
                return nn.Sequential(
                    nn.Linear(features, hidden), nn.ReLU(), *second, nn.Linear(hidden, classes)
                )

    return seeded(lambda: Classifier(layers(), classes), derive_seed(settings.seed, "classifier"))
