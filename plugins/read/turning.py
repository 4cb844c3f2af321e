"""Crop a raw frame or turn it upright, with its CFA."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from isp import IspError, Mosaic
from isp.files.orientation import upright
from isp.model.psf import PsfTable


def turned(mosaic: Mosaic, orientation: int) -> Mosaic:
    """Turn the frame, and with it everything in the profile that has a place or a direction."""
    if orientation == 1:
        return mosaic
    sensor, shape = mosaic.sensor, mosaic.values.shape
    letters = np.array([list(row) for row in mosaic.cfa])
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
    return _with_arrays(
        replace(mosaic, sensor=sensor, phase=(0, 0)), lambda a: upright(a, orientation)
    )


def cropped(mosaic: Mosaic, x: int, y: int, width: int, height: int) -> Mosaic:
    """Defects keep their place on the sensor; tables over the field are taken to cover the crop."""
    rows, columns = mosaic.values.shape
    if y + height > rows or x + width > columns:
        raise IspError(f"The crop {[x, y, width, height]} leaves the {columns}×{rows} frame.")
    moved = ((row - y, column - x) for row, column in mosaic.sensor.defects)
    defects = tuple((r, c) for r, c in moved if 0 <= r < height and 0 <= c < width)
    cfa = replace(mosaic, phase=(mosaic.phase[0] + y, mosaic.phase[1] + x)).cfa
    mosaic = replace(mosaic, sensor=replace(mosaic.sensor, cfa=cfa, defects=defects), phase=(0, 0))
    return _with_arrays(mosaic, lambda array: array[y : y + height, x : x + width])


def _with_arrays(mosaic: Mosaic, change: Callable[[np.ndarray], np.ndarray]) -> Mosaic:
    arrays = {name: getattr(mosaic, name) for name in ("values", "clipped", "gain", "colours")}
    changed: dict[str, Any] = {name: change(a) for name, a in arrays.items() if a is not None}
    return replace(mosaic, **changed)
