"""The network's layers and its loss in PyTorch."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from isp.plugins.learned.network_inputs import BANDS
from isp.plugins.learned.unet import list_weight_shapes, run_unet

from .examples import Example
from .winograd_convolution import convolve_3x3

# All of these were chosen by trial.
_BORDER = 2  # cells of a crop that the loss leaves out
_ERROR_FLOOR = 4e-5  # a mean squared error of 44 dB; it keeps flat crops from dominating
_INFRARED_WEIGHT = 0.3  # of I's term in the loss, where that of R, G and B has 1
# Factors on the initial weights, by the end of their name, so that training starts near no change.
_INITIAL_GAINS = {"second": 0.3, "head_gate": 0.3, "tail": 0.1}


def draw_initial_weights(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Weights that are uniform within ±1/√inputs, with every gate open."""
    weights = {}
    for name, shape in list_weight_shapes().items():
        gain = next((g for ending, g in _INITIAL_GAINS.items() if name.endswith(ending)), 1.0)
        if name.endswith("_bias"):
            weights[name] = np.full(shape, 1.0 if name.endswith("gate_bias") else 0.1)
        else:
            weights[name] = gain * rng.uniform(-1, 1, shape) / np.sqrt(np.prod(shape[1:]))
    return weights


class TorchLayers:
    """The `Layers` of `run_unet`, for features of batch × channels × H × W."""

    def __init__(self, weights: Mapping[str, np.ndarray]) -> None:
        self.weights: dict[str, Tensor] = {}
        for name, array in weights.items():
            layout = torch.channels_last if array.ndim == 4 else torch.contiguous_format
            tensor = torch.tensor(array, dtype=torch.float32).contiguous(memory_format=layout)
            self.weights[name] = tensor.requires_grad_()

    def export_weights(self) -> dict[str, np.ndarray]:
        return {name: tensor.detach().numpy().copy() for name, tensor in self.weights.items()}

    def convolve(
        self,
        name: str,
        features: Tensor,
        *,
        rectify: bool = False,
        gate: Tensor | None = None,
        add: Tensor | None = None,
    ) -> Tensor:
        weights, bias = self.weights[name], self.weights.get(f"{name}_bias")
        if weights.shape[2] == 1:  # `conv2d` would reorder the result in memory
            out = functional.linear(features.movedim(1, 3), weights.flatten(1), bias).movedim(3, 1)
        elif features.dtype == torch.float32:
            out = convolve_3x3(features, weights)  # only 1×1 layers have a bias
        else:
            out = functional.conv2d(features, weights, padding=1)
        out = out.relu() if rectify else out
        out = out if gate is None else out * gate
        return out if add is None else out + add

    def downsample(self, name: str, features: Tensor) -> Tensor:
        return functional.conv2d(features, self.weights[name], stride=2)

    def upsample(self, name: str, features: Tensor, add: Tensor) -> Tensor:
        return functional.conv_transpose2d(features, self.weights[name], stride=2) + add

    def average(self, features: Tensor) -> Tensor:
        return functional.avg_pool2d(features, 2)


def choose_precision() -> torch.dtype:
    """bfloat16 where the processor multiplies it natively, which trains twice as fast."""
    is_native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if is_native else torch.float32


def compute_loss(layers: TorchLayers, batch: Example) -> Tensor:
    """The mean logarithm of each crop's squared error, so that easy and hard crops count alike."""
    detail, context, ideal, weights = map(torch.from_numpy, batch)
    precision = choose_precision()
    with torch.autocast("cpu", torch.bfloat16, enabled=precision == torch.bfloat16):
        output = run_unet(layers, *(x.to(precision).permute(0, 3, 1, 2) for x in (detail, context)))
    inside = np.s_[:, _BORDER:-_BORDER, _BORDER:-_BORDER]
    squares = (output.permute(0, 2, 3, 1)[inside].float() - ideal[inside].float()).square()
    errors = (squares * weights[inside].repeat(1, 1, 1, 4).float()).mean((1, 2))
    errors = errors.reshape(len(errors), -1, BANDS).mean(1) + _ERROR_FLOOR
    return (errors[:, :3].mean(1).log() + _INFRARED_WEIGHT * errors[:, 3].log()).mean()
