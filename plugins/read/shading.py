"""Lens-shading correction for any CFA."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from isp import Fraction, Mosaic, stage

from ..numerics.vignetting import cos4_gain, table_gain


@stage
def correct_shading(
    mosaic: Mosaic,
    *,
    corner: Annotated[float, Field(ge=0.01, le=1)] | None = None,
    strength: Fraction = 1.0,
) -> Mosaic:
    """Lens-shading (flat-field) correction, by the profile's table of gains or by the cos⁴ law.

    Each sample is multiplied by g^strength, where g is its filter's gain, interpolated bilinearly
    in the table, or 1 / cos⁴ of its field angle. Both cover the whole frame, so a crop gets its own
    part of them. The gain is kept with the mosaic, so that later stages know the noise and the
    clipping level. With neither a table nor `corner`, nothing changes.

    corner [fraction]: The corners' brightness as a share of the centre's, on the uncropped frame.
        It replaces the table with the cos⁴ law.
    strength [fraction]: The exponent of the gain. Below 1 leaves some of the fall-off, and so
        amplifies the noise less.
    """
    shape, window = mosaic.region.whole_shape, mosaic.region.window
    if corner is not None:
        gain = cos4_gain(*shape, corner, window)
    elif (table := mosaic.sensor.shading) is not None:
        gain, filters = np.empty(mosaic.values.shape, np.float32), mosaic.filter_map
        for index in range(table.shape[2]):
            np.copyto(gain, table_gain(table, index, *shape)[window], where=filters == index)
    else:
        return mosaic
    gain **= strength
    total = gain if mosaic.gain is None else gain * mosaic.gain
    return replace(mosaic, values=mosaic.values * gain, gain=total)
