"""Black-level subtraction and normalisation: value = (count − black) / (white − black)."""

from dataclasses import replace

import numpy as np
from numba import prange

from isp import IspError, Mosaic, Sensor

from ..numerics.jit import kernel
from .clipping import saturation_levels

_MOST_BITS = 24  # as many as float32 holds exactly


def from_counts(
    counts: np.ndarray,
    sensor: Sensor,
    label: str,
    file_black: np.ndarray | None = None,
    has_headroom: bool = False,
) -> Mosaic:
    """The Mosaic of raw counts, which may be integers or floats.

    `file_black` is a tile of levels, used if the profile has none. All samples are then scaled
    alike, from the highest of them, as DNG specifies. With `has_headroom`, samples above the white
    level are real light.
    """
    raw = sensor.raw
    bits = raw.bits or (8 * counts.itemsize if counts.dtype.kind == "u" else None)
    if raw.white_level is None and (bits is None or bits > _MOST_BITS):
        raise IspError(f"{label}: the scale of the counts is unknown. Set raw.bits in the profile.")
    white = raw.white_level or 2.0 ** (bits or 0) - 1
    is_from_file = False
    if isinstance(raw.black_level, dict):
        if missing := set(sensor.filters) - set(raw.black_level):
            raise IspError(f"{label}: raw.black_level has no level for {min(missing)}. Add one.")
        black = np.array([[raw.black_level[f] for f in row] for row in sensor.cfa], np.float32)
    elif raw.black_level is None and file_black is not None:
        black, is_from_file = np.ascontiguousarray(file_black, np.float32), True
    else:
        black = np.full((1, 1), raw.black_level or 0, np.float32)
    if black.max() >= white:
        raise IspError(f"{label}: the black level is not below {white:g}. Set raw.white_level.")
    highest = float(black.max())
    levels = {"white_level": white, "black_level": raw.black_level or highest}
    sensor = replace(sensor, raw=raw.model_copy(update=levels))
    span = np.float32(white - (highest if is_from_file else black.min()))
    values = _normalise(np.ascontiguousarray(counts, np.float32), black, np.float32(white), span)
    limit = float(np.nextafter(counts.max(), np.inf)) if has_headroom else white
    limit = limit if limit > white * 1.001 else white
    tops = saturation_levels(counts, sensor.tile, highest, limit)
    # Where filters saturate at different counts, the lowest is a bound that holds for them all.
    typical = highest if is_from_file else black.mean()
    saturation = float((tops.min() - typical) / (white - typical))
    clipped = counts >= tops.max()
    for y, x in np.argwhere(tops[sensor.tile] < tops.max()):
        alike = np.s_[y :: len(sensor.cfa), x :: len(sensor.cfa[0])]
        clipped[alike] = counts[alike] >= tops[sensor.tile[y, x]]
    values[clipped] = saturation
    return Mosaic(values, sensor, saturation=saturation, clipped=clipped)


@kernel
def _normalise(counts: np.ndarray, black: np.ndarray, white: float, span: float) -> np.ndarray:
    """`black` is a tile of levels, and `span` the most to divide by. Negatives are kept."""
    height, width = counts.shape
    values = np.empty((height, width), np.float32)
    levels = np.empty((len(black), width), np.float32)
    for y in range(len(black)):
        for x in range(width):
            levels[y, x] = black[y, x % black.shape[1]]
    for y in prange(height):
        level = levels[y % len(black)]
        for x in range(width):
            values[y, x] = (counts[y, x] - level[x]) / min(white - level[x], span)
    return values
