"""Black-level subtraction and normalisation: value = (count − black) / (white − black)."""

from dataclasses import replace

import numpy as np
from numba import prange

from isp import IspError, Mosaic, Sensor

from ..numerics.jit import kernel

# Samples at the top count that show clipping. Fewer takes chance ties for it; more misses small
# clipped highlights, which then come out tinted.
_LEAST_PILE = 16


def from_counts(
    counts: np.ndarray, sensor: Sensor, label: str, file_black: np.ndarray | None = None
) -> Mosaic:
    """The Mosaic of raw counts. `file_black` is a tile of levels, used if the profile has none."""
    raw = sensor.raw
    bits = raw.bits or (8 * counts.itemsize if counts.dtype.kind == "u" else None)
    if raw.white_level is None and (bits is None or bits > 16):
        raise IspError(f"{label}: the scale of the counts is unknown. Set raw.bits in the profile.")
    white = raw.white_level or 2.0 ** (bits or 0) - 1
    if isinstance(raw.black_level, dict):
        black = np.array([[raw.black_level[f] for f in row] for row in sensor.cfa], np.float32)
    elif raw.black_level is None and file_black is not None:
        black = file_black
    else:
        black = np.full((1, 1), raw.black_level or 0, np.float32)
    if black.max() >= white:
        raise IspError(f"{label}: the black level is not below {white:g}. Set raw.white_level.")
    levels = {"white_level": white, "black_level": raw.black_level or float(black.mean())}
    sensor = replace(sensor, raw=raw.model_copy(update=levels))
    top = _saturation_level(counts, white, float(black.max()))
    saturation = float((top - black.mean()) / (white - black.mean()))
    values = _normalise(np.ascontiguousarray(counts, np.float32), black, np.float32(white))
    clipped = counts >= top
    values[clipped] = saturation
    return Mosaic(values, sensor, saturation=saturation, clipped=clipped)


def _saturation_level(counts: np.ndarray, white: float, black: float) -> float:
    """The white level, or the lower count at which the samples pile up instead."""
    top = float(counts.max())
    if top >= white or top - black < (white - black) / 2:
        return white
    step = max(1.0, (white - black) / 1000)
    bright = counts[counts > top - 21 * step]
    pile = np.count_nonzero(bright > top - step)
    # Noise gives an unclipped highlight a thin upper tail; a clipped one ends in a spike.
    is_spike = pile >= _LEAST_PILE and pile > (len(bright) - pile) / 2
    is_exact = np.count_nonzero(bright == top) > pile / 2
    has_slope = len(np.unique(bright)) > 3
    return top if is_spike and is_exact and has_slope else white


@kernel
def _normalise(counts: np.ndarray, black: np.ndarray, white: float) -> np.ndarray:
    """`black` is a tile of levels. Samples below it stay negative."""
    height, width = counts.shape
    values = np.empty((height, width), np.float32)
    levels = np.empty((len(black), width), np.float32)
    for y in range(len(black)):
        for x in range(width):
            levels[y, x] = black[y, x % black.shape[1]]
    for y in prange(height):
        level = levels[y % len(black)]
        for x in range(width):
            values[y, x] = (counts[y, x] - level[x]) / (white - level[x])
    return values
