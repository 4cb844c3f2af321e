"""White balance and colour matrix."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numba import prange

from isp import Image, IspError, Positive, Sensor, stage
from isp.model.sensor import Triple

from ..numerics.jit import kernel
from .fitting import VISIBLE, matrix_from_responses
from .separation import separated
from .white_balance import balanced_sensor

Gains = tuple[Positive, Positive, Positive]


@stage
def to_srgb(
    image: Image,
    *,
    white_balance: Literal["auto", "sensor", "scene"] | Gains = "auto",
    matrix: tuple[Triple, Triple, Triple] | None = None,
) -> Image:
    """Balance a sensor's bands and turn them into linear sRGB; the IR band is dropped.

    `white_balance` is three gains, `scene` to estimate them, or `sensor` for the profile's or the
    camera file's. `auto` is `sensor` where that exists, unless a camera's gains leave the whole
    scene magenta. Without `matrix`, it is the profile's or the file's, else fitted to the spectral
    responses, else none. Where the sensor saturated, colour fades to white.
    """
    if len(image.bands) == 1:
        return image
    if image.bands[:3] != ("R", "G", "B") or image.encoding != "linear":
        raise IspError("to_srgb needs linear R, G and B bands. Put it before the tone stage.")
    sensor = image.sensor or Sensor(name="none", cfa=("RGB",))
    sensor = balanced_sensor(image, sensor, white_balance)
    gains = np.array(sensor.white_balance, np.float32)
    if matrix is not None:
        sensor = sensor.updated("setting", colour_matrix=matrix)
    elif sensor.colour_matrix is None and sensor.responses is not None:
        fitted = matrix_from_responses(separated(sensor, VISIBLE)[:, :3], gains)
        sensor = sensor.updated("responses", colour_matrix=tuple(map(tuple, fitted.tolist())))
    to_rgb = np.array(sensor.colour_matrix or np.eye(3), np.float32)
    blown = np.zeros((0, 0), np.float32) if image.blown is None else image.blown
    return replace(
        image,
        values=_convert(image.values, gains, to_rgb, blown),
        bands=("R", "G", "B"),
        noise=None if image.noise is None else image.noise[..., :3] @ (to_rgb * gains).T,
        sensor=sensor if image.sensor else None,
        blown=None,
    )


@kernel
def _convert(
    bands: np.ndarray, gains: np.ndarray, matrix: np.ndarray, blown: np.ndarray
) -> np.ndarray:
    height, width, _ = bands.shape
    out = np.empty((height, width, 3), np.float32)
    for y in prange(height):
        for x in range(width):
            r, g, b = (
                bands[y, x, 0] * gains[0],
                bands[y, x, 1] * gains[1],
                bands[y, x, 2] * gains[2],
            )
            if blown.size and blown[y, x] > 0:
                share, top = blown[y, x], max(r, g, b)
                r, g, b = r + share * (top - r), g + share * (top - g), b + share * (top - b)
            for n in range(3):
                out[y, x, n] = matrix[n, 0] * r + matrix[n, 1] * g + matrix[n, 2] * b
    return out
