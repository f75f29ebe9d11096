"""Train many small simulated sites in one pass, which is several times faster than one after another."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from ...models.classifiers import Classifier
from ...models.network import small_model_mode
from ...models.optimisers import optimiser
from ...protocol.general import Train, Update
from ...protocol.run_settings import TrainingSettings


@dataclass(frozen=True)
class Lesson:
    """A site's training, where all its records fit one batch and so their order does not matter."""

    network: Classifier
    x: np.ndarray
    y: np.ndarray
    request: Train
    settings: TrainingSettings
    epochs: int


@small_model_mode(onednn=True)
@np.errstate(over="ignore", invalid="ignore")
def train_together(lessons: list[Lesson]) -> list[Update | None]:
    """Give what `train_locally` would for each lesson, up to rounding; None where training diverged.

    The lessons must differ only in their records.
    """
    first, longest = lessons[0], max(len(lesson.x) for lesson in lessons)
    network, start = first.network, first.request.weights
    x = np.zeros((len(lessons), longest, *first.x.shape[1:]), np.float32)
    y, shares = np.zeros(x.shape[:2], np.int64), np.zeros(x.shape[:2], np.float32)
    for row, lesson in enumerate(lessons):
        count = len(lesson.x)
        x[row, :count], y[row, :count], shares[row, :count] = lesson.x, lesson.y, 1 / count

    network.load(start)
    weights = np.tile(network.weights, (len(lessons), 1))
    step = optimiser(weights, first.settings)
    names = [name for name, _ in network.named_parameters()]
    blocks = torch.from_numpy(weights).split([tensor.numel() for tensor in network.tensors], dim=1)
    outputs = torch.vmap(lambda own, rows: torch.func.functional_call(network, own, rows))
    for _ in range(first.epochs):
        own = [
            b.reshape(-1, *t.shape).contiguous().requires_grad_()
            for b, t in zip(blocks, network.tensors, strict=True)
        ]
        logits = outputs(dict(zip(names, own, strict=True)), torch.from_numpy(x))
        each = functional.cross_entropy(
            logits.transpose(1, 2), torch.from_numpy(y), network.class_weights, reduction="none"
        )
        losses = (each * torch.from_numpy(shares)).sum(dim=1)
        gradient = torch.cat(
            [part.flatten(1) for part in torch.autograd.grad(losses.sum(), own)], dim=1
        ).numpy()
        if first.request.proximal_mu:
            gradient += first.request.proximal_mu * (weights - start)
        step(gradient)
    return [
        Update(weights=row, num_examples=len(lesson.x), loss=loss) if np.isfinite(loss + row.sum()) else None
        for lesson, row, loss in zip(lessons, weights, losses.tolist(), strict=True)
    ]
