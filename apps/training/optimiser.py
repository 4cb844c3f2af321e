"""The optimiser: Muon (Jordan et al. 2024) for the hidden layers, and Adam for the small ones."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from .torch_layers import choose_precision

# All of these were chosen by trial.
_MUON_RATE, _ADAM_RATE = 0.008, 0.002
_MOMENTUM, _ADAM_BETAS = 0.92, (0.9, 0.98)
_WEIGHT_DECAY = 0.03  # of the hidden layers, per unit of the learning rate
_MAX_GRADIENT = 2.0  # the norm above which a gradient is scaled down
_ADAM_ENDINGS = ("embedding", "gate", "bias", "tail")
# The coefficients of the Newton–Schulz iteration, and its length (Jordan et al. 2024).
_POLYNOMIAL, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5


class Optimiser:
    """Updates `weights` in place from their gradients."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        self._weights = list(weights.values())
        small = [tensor for name, tensor in weights.items() if name.endswith(_ADAM_ENDINGS)]
        self._adam = torch.optim.Adam(small, _ADAM_RATE, _ADAM_BETAS, fused=True)
        # Layers of one shape are orthogonalised together. Each has its momentum.
        self._groups: dict[torch.Size, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for name, tensor in weights.items():
            if not name.endswith(_ADAM_ENDINGS):
                self._groups[tensor.shape].append((tensor, torch.zeros_like(tensor)))

    @torch.no_grad()
    def take_step(self, rate: float) -> bool:
        """Update the weights at this fraction of the full learning rate, and clear the gradients.

        If a gradient is not finite, nothing is updated, and the result is False.
        """
        norm = torch.nn.utils.clip_grad_norm_(self._weights, _MAX_GRADIENT, foreach=True)
        if is_finite := bool(norm.isfinite()):
            self._update_weights(rate)
        for tensor in self._weights:
            tensor.grad = None
        return is_finite

    def _update_weights(self, rate: float) -> None:
        self._adam.param_groups[0]["lr"] = _ADAM_RATE * rate
        self._adam.step()
        for (outputs, inputs, height, width), layers in self._groups.items():
            directions = []
            for tensor, momentum in layers:
                assert tensor.grad is not None
                nesterov = tensor.grad.lerp(momentum.lerp_(tensor.grad, 1 - _MOMENTUM), _MOMENTUM)
                directions.append(nesterov.permute(0, 2, 3, 1).reshape(outputs, -1))
            updates = orthogonalise(torch.stack(directions))
            for (tensor, _), update in zip(layers, updates, strict=True):
                tensor.mul_(1 - _WEIGHT_DECAY * _MUON_RATE * rate)
                change = update.reshape(outputs, height, width, inputs).permute(0, 3, 1, 2)
                tensor.add_(change, alpha=-_MUON_RATE * rate)


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring the singular values of each of N × rows × columns near to 1; rows ≤ columns."""
    first, third, fifth = _POLYNOMIAL
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    matrices = matrices.to(choose_precision())
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        factor = torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth)
        matrices = torch.baddbmm(matrices, factor, matrices, beta=first)
    return matrices
