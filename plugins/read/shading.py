"""Lens-shading correction for any CFA."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from isp import Fraction, Mosaic, stage

from ..numerics.resample import enlarge
from ..numerics.vignetting import cos4_gain


@stage
def correct_shading(
    mosaic: Mosaic,
    *,
    corner: Annotated[float, Field(ge=0.01, le=1)] | None = None,
    strength: Fraction = 1.0,
) -> Mosaic:
    """Even out the lens's fall-off with the profile's table of gains, if it has one.

    `corner`, the corners' brightness as a share of the centre's, replaces the table with the cos⁴
    law. `strength` below 1 leaves some of the fall-off, and so amplifies the noise less.
    """
    height, width = mosaic.values.shape
    if corner is not None:
        gain = cos4_gain(height, width, corner)
    elif (table := mosaic.sensor.shading) is not None:
        gain, filters = np.empty((height, width), np.float32), mosaic.filter_map
        for index in range(table.shape[2]):
            smooth = enlarge(table[..., index].copy(), height, width, 0.0)
            np.copyto(gain, smooth, where=filters == index)
    else:
        return mosaic
    gain **= strength
    total = gain if mosaic.gain is None else gain * mosaic.gain
    return replace(mosaic, values=mosaic.values * gain, gain=total)
