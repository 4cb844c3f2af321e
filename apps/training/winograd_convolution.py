"""A 3×3 convolution and its gradients by Winograd's F(4×4, 3×3), for training in float32.

It has a quarter of the multiplications of PyTorch's own. For each 6×6 patch d and filter g,

    tile = Aᵀ [(G g Gᵀ) ⊙ (Bᵀ d B)] A,

so the gradients need only the adjoints of the two outer transforms.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from isp.plugins.numerics.compiler.buffers import pooled_empty
from isp.plugins.numerics.filters.winograd import FILTER_TRANSFORM, PATCH, TILE
from isp.plugins.numerics.filters.winograd_batches import (
    INPUT_TRANSFORM,
    OUTPUT_TRANSFORM,
    gather_terms,
    scatter_terms,
)

_TERMS = PATCH * PATCH
_FILTER_TERMS = torch.tensor(np.kron(FILTER_TRANSFORM, FILTER_TRANSFORM), dtype=torch.float32)


def convolve_3x3(features: Tensor, weights: Tensor) -> Tensor:
    """`conv2d` with a padding of 1. Sides must be multiples of 4, and channels of 16."""
    filters = _FILTER_TERMS @ weights.permute(2, 3, 0, 1).reshape(9, -1)
    filters = filters.view(_TERMS, *weights.shape[:2])
    return _Convolution.apply(features.permute(0, 2, 3, 1), filters).permute(0, 3, 1, 2)


class _Convolution(torch.autograd.Function):
    """Of batch × H × W × inputs, with transformed filters of 36 × outputs × inputs."""

    @staticmethod
    def forward(context: Any, features: Tensor, filters: Tensor) -> Tensor:
        terms = _transform(features, INPUT_TRANSFORM)
        context.save_for_backward(terms, filters)
        return _transform_back(_multiply(terms, filters.mT), OUTPUT_TRANSFORM, features.shape[:3])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        terms, filters = context.saved_tensors
        products = _transform(gradient, OUTPUT_TRANSFORM)
        of_terms = _multiply(products, filters)
        return _transform_back(of_terms, INPUT_TRANSFORM, gradient.shape[:3]), products.mT @ terms


def _multiply(terms: Tensor, filters: Tensor) -> Tensor:
    """The 36 matrix products, in reused memory: clearing new pages takes longer than they do."""
    out = torch.from_numpy(pooled_empty((*terms.shape[:2], filters.shape[2])))
    return torch.bmm(terms, filters, out=out)


def _transform(features: Tensor, matrix: np.ndarray) -> Tensor:
    """36 × tiles × channels: M d Mᵀ, for the patch d around each tile. M is 6×6 or 6×4."""
    batch, height, width, channels = features.shape
    terms = pooled_empty((_TERMS, batch * (height // TILE) * (width // TILE), channels))
    gather_terms(features.detach().contiguous().numpy(), matrix, terms)
    return torch.from_numpy(terms)


def _transform_back(terms: Tensor, matrix: np.ndarray, shape: torch.Size) -> Tensor:
    """The adjoint of `_transform`, for features of `shape` × channels."""
    features = torch.zeros(*shape, terms.shape[2])
    scatter_terms(terms.numpy(), matrix, features.numpy())
    return features
