"""Turn a raw frame upright."""

from dataclasses import replace

import numpy as np

from isp import Mosaic
from isp.files.orientation import upright
from isp.psf import PsfTable


def turned(mosaic: Mosaic, orientation: int) -> Mosaic:
    """Turn the frame, and with it everything in the profile that has a place or a direction."""
    if orientation == 1:
        return mosaic
    sensor, shape = mosaic.sensor, mosaic.values.shape
    letters = np.array([list(row) for row in sensor.cfa])
    # A small frame with the same four corners as the real one shows the tile's new phase.
    sides = (np.arange(p + n % p) % p for n, p in zip(shape, letters.shape, strict=True))
    corner = letters[np.ix_(*sides)]
    rows, columns = upright(letters, orientation).shape
    cfa = tuple("".join(row) for row in upright(corner, orientation)[:rows, :columns])
    defects = np.zeros(shape, bool)
    for row, column in sensor.defects:
        defects[row : row + 1, column : column + 1] = True
    psf = sensor.psf
    if psf is not None:
        kernels = psf.kernels
        for axes in ((2, 3), (5, 6)):
            moved = upright(np.moveaxis(kernels, axes, (0, 1)), orientation)
            kernels = np.moveaxis(moved, (0, 1), axes)
        psf = PsfTable(kernels, psf.depths, psf.focuses)
    sensor = replace(
        sensor,
        cfa=cfa,
        psf=psf,
        shading=None if sensor.shading is None else upright(sensor.shading, orientation),
        defects=tuple((y, x) for y, x in np.argwhere(upright(defects, orientation)).tolist()),
    )
    values, clipped = (upright(array, orientation) for array in (mosaic.values, mosaic.clipped))
    return replace(mosaic, values=values, clipped=clipped, sensor=sensor)
