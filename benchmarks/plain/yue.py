"""Yue et al. 2014: Eq. 10 as a least-squares problem in the maps A and B."""

import numpy as np
from scipy.sparse import block_array, diags_array, eye_array, vstack

from .sparse import gradient, solve


def deblur(blurred: np.ndarray, frames: np.ndarray, smoothness: float = 0.1) -> np.ndarray:
    """H × W × channels at the middle one of the T × H × W `frames`."""
    slope, guide = gradient(frames.shape[1:]), frames.mean(0, float).ravel()
    scaled_slopes = vstack(list(map(diags_array, np.split(slope @ guide, 2))))
    rough = smoothness**0.5 * slope
    terms = block_array(
        [
            [diags_array(guide), eye_array(guide.size)],
            [scaled_slopes, None],
            [rough, None],
            [None, rough],
        ],
        format="csr",
    )
    channels = []
    for seen in blurred.reshape(guide.size, -1).T.astype(float):
        wanted = terms.T @ np.concatenate([seen, slope @ seen, np.zeros(4 * guide.size)])
        start = np.concatenate([np.ones(guide.size), seen - guide])
        gain, offset = solve(terms.T @ terms, wanted, start, 1e-6).reshape(2, *frames.shape[1:])
        channels.append(gain * frames[len(frames) // 2] + offset)
    return np.dstack(channels)
