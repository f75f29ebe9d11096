"""Each record's own gradient, from Opacus's hooks."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from opacus import GradSampleModule
from torch import nn

from ....common.errors import InputError
from ....models.network import Network
from ....privacy.clipping import Piece

# Opacus's hooks need only the gradient of a layer's output, which is the case that torch warns of.
warnings.filterwarnings("ignore", "Full backward hook is firing")


class RecordGradients:
    """Gives the very numbers that are clipped and added, so that no second pass can round differently.

    A dense layer's gradient is an outer product, and is kept as its two factors to save memory.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._factors: dict[torch.Tensor, Piece] = {}
        self._opacus = GradSampleModule(network, loss_reduction="sum")
        self._opacus.GRAD_SAMPLERS = GradSampleModule.GRAD_SAMPLERS | {nn.Linear: self._dense}
        self._opacus.disable_hooks()

    def __call__(self, losses: Callable[[], torch.Tensor]) -> list[Piece]:
        """A piece for each of the network's tensors, for the (n,) losses that the function computes."""
        self._opacus.enable_hooks()
        try:
            (each := losses()).sum().backward()
            pieces = [self._piece(tensor, len(each)) for tensor in self._network.tensors]
        finally:
            self._opacus.disable_hooks()
            self._forget()
        if any(len(piece.rows) != len(each) for piece in pieces):
            raise InputError(
                "This model cannot be trained privately: a layer's first axis is not the records."
            )
        return pieces

    def _piece(self, tensor: nn.Parameter, count: int) -> Piece:
        if tensor in self._factors:
            return self._factors[tensor]
        if (own := getattr(tensor, "grad_sample", None)) is not None:
            return Piece(own.detach().reshape(len(own), -1).numpy())
        if tensor.grad is not None:
            raise InputError("This model cannot be trained privately: a weight is used outside its layer.")
        return Piece(np.zeros((count, tensor.numel())))

    def _dense(
        self, layer: nn.Linear, inputs: list[torch.Tensor], outputs: torch.Tensor
    ) -> dict[torch.Tensor, torch.Tensor]:
        weight = layer.weight
        shared = getattr(weight, "_forward_counter", 0) != 1 or hasattr(weight, "_current_grad_sample")
        if outputs.dim() != 2 or shared or not weight.requires_grad:
            return GradSampleModule.GRAD_SAMPLERS[nn.Linear](layer, inputs, outputs)
        self._factors[weight] = Piece(outputs.numpy(), inputs[0].numpy())
        biased = layer.bias is not None and layer.bias.requires_grad
        return {weight: outputs[:, :0]} | ({layer.bias: outputs} if biased else {})

    def _forget(self) -> None:
        """Opacus tidies up only after a pass that reaches its end, and nothing may carry over."""
        self._factors = {}
        for module in self._network.modules():
            vars(module).pop("max_batch_len", None)
            vars(module).get("activations", []).clear()
        for tensor in self._network.tensors:
            tensor.grad = None
            vars(tensor).pop("_current_grad_sample", None)
            vars(tensor).update(grad_sample=None, _forward_counter=0)
