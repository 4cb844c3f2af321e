"""Area-preserving resampling by any factor: the slopes of a spline through the running sum."""

import numpy as np
import scipy.interpolate

from .borders import mirrored

# Of the running sum's spline. Lower softens detail near the Nyquist frequency; higher rings more.
_DEGREE = 5
_REACH = 12  # source pixels beyond which the spline hardly matters


def centred_edges(length: float, step: float, count: int) -> np.ndarray:
    """The edges of `count` cells of size `step`, about the middle of `length`."""
    return length / 2 + (np.arange(count + 1) - count / 2) * step


def area_means(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The means of H×W×bands over cells whose edges are `rows` and `columns`, in its own pixels.

    Each pixel is taken as the mean of a smooth picture over its area. So cells of whole pixels get
    exactly their mean, and cells finer than a pixel show no blocks. The border is mirrored.
    """
    out = np.empty((len(rows) - 1, len(columns) - 1, values.shape[2]), np.float32)
    for band in range(values.shape[2]):
        out[..., band] = _down(_down(values[..., band].T, columns).T, rows)
    return out


def _down(plane: np.ndarray, edges: np.ndarray) -> np.ndarray:
    places = np.arange(int(np.floor(edges[0])) - _REACH, int(np.ceil(edges[-1])) + _REACH)
    rows = plane[mirrored(places, len(plane))]
    sums = np.zeros((len(rows) + 1, rows.shape[1]))
    np.cumsum(rows, 0, float, sums[1:])
    knots = np.append(places, places[-1] + 1)
    spline = scipy.interpolate.make_interp_spline(knots, sums, _DEGREE, check_finite=False)
    return np.diff(spline(edges), axis=0) / np.diff(edges)[:, None]
