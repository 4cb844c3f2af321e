"""Estimate noise, and how it grows with the signal, from the picture itself."""

from collections.abc import Iterable

import numpy as np
import scipy.fft
import scipy.optimize

_BLOCK = 8
_MOST_BLOCKS = 8000
_ORDER = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK))


def noise_curve(planes: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Signal levels, and the variance of white noise at each (Ponomarenko et al. 2007).

    Blocks are chosen as flat by their low DCT frequencies and measured by their high ones, whose
    noise is independent, so the choice does not bias the result. Blocks with NaN are left out.
    """
    blocks = np.concatenate([_blocks(plane) for plane in planes])
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]
    if not len(blocks):
        return np.zeros(1), np.zeros(1)
    power = scipy.fft.dctn(blocks.astype(float), axes=(1, 2), norm="ortho") ** 2
    means = blocks.mean((1, 2))
    texture, noise = power[:, (_ORDER > 0) & (_ORDER < 8)].mean(1), power[:, _ORDER > 8].mean(1)
    levels, variances = [], []
    for similar in np.array_split(np.argsort(means), np.clip(len(means) // 150, 1, 16)):
        flattest = similar[np.argsort(texture[similar])[: max(8, len(similar) // 8)]]
        levels.append(means[flattest].mean())
        variances.append(np.median(noise[flattest]) / 0.968)  # the median of χ² with 21 degrees
    return np.array(levels, float), np.array(variances)


def shot_and_read(levels: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """Fit variance = shot · level + read to the curve's underside, since texture only adds."""
    if variances.min() <= 0:
        return 0.0, 0.0
    relative = np.stack([np.maximum(levels, 0), np.ones_like(levels)], 1) / variances[:, None]
    trust = np.ones(len(levels))
    for _ in range(8):
        fit = scipy.optimize.nnls(relative * trust[:, None], trust)[0]
        trust = np.minimum(1, 1.15 * relative @ fit) ** 2
    return float(fit[0]), float(fit[1])


def _blocks(plane: np.ndarray) -> np.ndarray:
    if min(plane.shape) < _BLOCK:
        return np.empty((0, _BLOCK, _BLOCK), np.float32)
    step = max(_BLOCK // 2, int(np.sqrt(plane.size / _MOST_BLOCKS)))
    windows = np.lib.stride_tricks.sliding_window_view(plane, (_BLOCK, _BLOCK))
    return windows[::step, ::step].reshape(-1, _BLOCK, _BLOCK)
