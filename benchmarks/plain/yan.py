"""Yan et al. 2013, Algorithm 1."""

import numpy as np
from scipy.sparse import block_array, diags_array

from .sparse import gradient, solve


def scale_map(
    noisy: np.ndarray, guide: np.ndarray, fidelity: float = 5, smoothness: float = 0.5
) -> np.ndarray:
    """Each channel of H × W × channels by itself."""
    slope = gradient(guide.shape)
    guide_slopes = slope @ guide.ravel().astype(float)
    ratio = diags_array(1 / np.copysign(np.abs(guide_slopes).clip(0.004), guide_slopes + 0)) @ slope
    across, down = np.split(guide_slopes, 2)
    tensor = np.array([[down**2 + 0.01, -across * down], [-across * down, across**2 + 0.01]])
    tensor *= smoothness / np.trace(tensor)
    evenness = slope.T @ block_array([list(map(diags_array, row)) for row in tensor]) @ slope
    channels = []
    for seen in noisy.reshape(guide.size, -1).T.astype(float):
        image, scale = seen, np.ones(guide.size)
        for _ in range(5):
            ratios = (ratio @ image).reshape(2, -1)
            trust = _robust(scale - ratios)
            scale = solve(
                evenness + diags_array(trust.sum(0)), (trust * ratios).sum(0), scale, 1e-4
            )
            back = ratio.T @ diags_array(_robust(scale - ratios).ravel())
            hold = fidelity * _robust(image - seen)
            wanted = back @ np.tile(scale, 2) + hold * seen
            image = solve(back @ ratio + diags_array(hold), wanted, image, 1e-4)
        channels.append(image.reshape(guide.shape))
    return np.dstack(channels)


def _robust(error: np.ndarray) -> np.ndarray:
    return 1 / (np.abs(error) ** 1.1 + 1e-4)
