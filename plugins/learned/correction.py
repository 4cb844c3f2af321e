"""Apply a trained network to one patch's first estimate, in the CFA phase of its training."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .first_estimate import FirstEstimate
from .network_inputs import apply_correction, compute_network_inputs
from .unet import PIXEL_MULTIPLE, NumbaLayers, run_unet


class Alignment(NamedTuple):
    """How a frame's tile becomes the trained one: transpose it or not, then start at `origin`."""

    is_transposed: bool
    origin: tuple[int, int]


def find_alignment(cfa: tuple[str, ...], trained: tuple[str, ...]) -> Alignment | None:
    """None if no shift or transposition makes the two tiles equal. Either may repeat itself."""
    wanted = np.array([list(row) for row in trained])
    for is_transposed in (False, True):
        tile = np.array([list(row) for row in cfa])
        tile = tile.T if is_transposed else tile
        repeated, target = np.tile(tile, wanted.shape), np.tile(wanted, tile.shape)
        for y, x in itertools.product(*map(range, tile.shape)):
            if np.array_equal(np.roll(repeated, (-y, -x), (0, 1)), target):
                return Alignment(is_transposed, (y, x))
    return None


def correct_estimate(first: FirstEstimate, layers: NumbaLayers, alignment: Alignment) -> np.ndarray:
    """The corrected bands, n × h × w. A rim of up to 7 pixels keeps the first estimate."""
    if alignment.is_transposed:
        upright = alignment._replace(is_transposed=False)
        return _transpose(correct_estimate(_transpose_estimate(first), layers, upright))
    (top, left), (height, width) = alignment.origin, first.samples.shape
    height, width = (n - n % PIXEL_MULTIPLE for n in (height - top, width - left))
    inputs = compute_network_inputs(first, (top, left), (height, width))
    correction = run_unet(layers, inputs.detail, inputs.context)
    bands = first.denoised.copy()
    bands[:, top : top + height, left : left + width] = apply_correction(
        inputs, correction, len(bands)
    )
    return bands


def _transpose(planes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(planes.swapaxes(-1, -2))


def _transpose_estimate(first: FirstEstimate) -> FirstEstimate:
    arrays = {name: value for name, value in vars(first).items() if isinstance(value, np.ndarray)}
    transposed: dict[str, Any] = {name: _transpose(array) for name, array in arrays.items()}
    transposed["gains"] = first.gains.swapaxes(0, 1)
    return replace(first, **transposed)
