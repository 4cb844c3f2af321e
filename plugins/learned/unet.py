"""The restoration network: a small U-Net (Ronneberger et al. 2015) with gated residual blocks.

    block(x) = x + conv(relu(conv(x)) · gate),   gate = a linear function of the embedded context

Only the gates have biases (Mohan et al. 2020), and the context acts only through them (Perez et al.
2018). So twice the detail and noise give twice the correction, and a flat, clean field gets none.

`run_unet` is the one definition. It runs on Numba kernels here, and on PyTorch for training.
"""

from collections.abc import Mapping
from typing import Protocol, TypeVar

import numpy as np

from ..numerics.filters.convolution_layer import ConvolutionLayer, apply_layer, pack_layer
from .network_inputs import CONTEXT_CHANNELS, DETAIL_CHANNELS, OUTPUT_CHANNELS

# At a half, a quarter and an eighth of the frame's size; chosen by trial.
_CHANNELS = (48, 64, 96)
_BLOCKS = (2, 1, 1)  # on the way down, and again on the way up
_EMBEDDING = 16  # channels
PIXEL_MULTIPLE = 2 ** len(_CHANNELS)  # each side of the input must be a multiple of this

Features = TypeVar("Features")


class Layers(Protocol[Features]):
    """The operations of the network, with the weights of the layer `name`."""

    def convolve(
        self,
        name: str,
        features: Features,
        *,
        rectify: bool = False,
        gate: Features | None = None,
        add: Features | None = None,
    ) -> Features:
        """(weights ⋆ features + bias) · gate + add. `rectify` clips the bracket at zero."""

    def downsample(self, name: str, features: Features) -> Features:
        """A 2×2 convolution with a stride of 2."""

    def upsample(self, name: str, features: Features, add: Features) -> Features:
        """A transposed 2×2 convolution with a stride of 2, plus `add`."""

    def average(self, features: Features) -> Features:
        """The mean of each 2×2 block."""


def run_unet(layers: Layers[Features], detail: Features, context: Features) -> Features:
    """The correction for the inputs of `compute_network_inputs`."""
    embeddings = [layers.convolve("embedding", context, rectify=True)]

    def run_blocks(part: str, level: int, features: Features) -> Features:
        for block in range(_BLOCKS[level]):
            name = f"{part}{level}_{block}"
            gate = layers.convolve(f"{name}_gate", embeddings[level])
            inner = layers.convolve(f"{name}_first", features, rectify=True, gate=gate)
            features = layers.convolve(f"{name}_second", inner, add=features)
        return features

    gated = layers.convolve("head_gate", embeddings[0], gate=detail)
    features, skipped = run_blocks("encoder", 0, layers.convolve("head", gated)), []
    for level in range(len(_CHANNELS) - 1):
        skipped.append(features)
        embeddings.append(layers.average(embeddings[level]))
        features = run_blocks("encoder", level + 1, layers.downsample(f"down{level}", features))
    for level in reversed(range(len(_CHANNELS) - 1)):
        joined = layers.upsample(f"up{level}", features, skipped.pop())
        features = run_blocks("decoder", level, joined)
    return layers.convolve("tail", features)


def list_weight_shapes() -> dict[str, tuple[int, ...]]:
    """The shape of every array of weights, in PyTorch's order. NAME_bias belongs to NAME."""
    shapes: dict[str, tuple[int, ...]] = {
        "embedding": (_EMBEDDING, CONTEXT_CHANNELS, 1, 1),
        "head_gate": (DETAIL_CHANNELS, _EMBEDDING, 1, 1),
        "head": (_CHANNELS[0], DETAIL_CHANNELS, 1, 1),
        "tail": (OUTPUT_CHANNELS, _CHANNELS[0], 3, 3),
    }
    for level, channels in enumerate(_CHANNELS):
        is_last = level == len(_CHANNELS) - 1
        if not is_last:
            shapes[f"down{level}"] = shapes[f"up{level}"] = (_CHANNELS[level + 1], channels, 2, 2)
        for part in ("encoder",) if is_last else ("encoder", "decoder"):
            for name in (f"{part}{level}_{block}" for block in range(_BLOCKS[level])):
                shapes[f"{name}_gate"] = (channels, _EMBEDDING, 1, 1)
                shapes[f"{name}_first"] = shapes[f"{name}_second"] = (channels, channels, 3, 3)
    biased = [name for name in shapes if name.endswith(("embedding", "gate"))]
    return shapes | {f"{name}_bias": shapes[name][:1] for name in biased}


class NumbaLayers:
    """The `Layers` for features of H × W × channels, with weights as `list_weight_shapes` says."""

    def __init__(self, weights: Mapping[str, np.ndarray]) -> None:
        self._layers: dict[str, ConvolutionLayer] = {}
        for name, array in weights.items():
            if name.startswith("down"):  # a 1×1 layer on the channels of a 2×2 block
                array = array.transpose(0, 2, 3, 1).reshape(len(array), -1, 1, 1)
            elif name.startswith("up"):  # a 1×1 layer that gives the channels of a 2×2 block
                array = array.transpose(2, 3, 1, 0).reshape(-1, len(array), 1, 1)
            if array.ndim > 1:
                self._layers[name] = pack_layer(array, weights.get(f"{name}_bias"))

    def convolve(
        self,
        name: str,
        features: np.ndarray,
        *,
        rectify: bool = False,
        gate: np.ndarray | None = None,
        add: np.ndarray | None = None,
    ) -> np.ndarray:
        return apply_layer(self._layers[name], features, rectify=rectify, gate=gate, add=add)

    def downsample(self, name: str, features: np.ndarray) -> np.ndarray:
        blocks = _split_into_blocks(features)
        return self.convolve(name, blocks.reshape(*blocks.shape[:2], -1))

    def upsample(self, name: str, features: np.ndarray, add: np.ndarray) -> np.ndarray:
        """Overwrites `add`."""
        blocks = _split_into_blocks(add)
        blocks += self.convolve(name, features).reshape(blocks.shape)
        return add

    def average(self, features: np.ndarray) -> np.ndarray:
        rows = features[::2] + features[1::2]
        return (rows[:, ::2] + rows[:, 1::2]) / 4


def _split_into_blocks(features: np.ndarray) -> np.ndarray:
    """A view of H × W × channels as H/2 × W/2 × 2 × (2 · channels)."""
    height, width, _ = features.shape
    return features.reshape(height // 2, 2, width // 2, -1).swapaxes(1, 2)
