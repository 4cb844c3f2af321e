"""Choose the PSFs that apply to a frame."""

from dataclasses import replace

import numpy as np

from isp import Image, IspError, Mosaic, Positive, stage
from isp.model.psf import PsfTable, kernels_at

_CELL = 96  # pixels per side that share one depth


@stage
def select_psf(
    mosaic: Mosaic,
    depth_map: Image | None = None,
    *,
    depth: Positive | None = None,
    focus: Positive | None = None,
) -> Mosaic:
    """Take from the profile's PSF table the kernels for a subject's depth and the lens's focus.

    Distances are in metres. `depth_map` covers the frame at any resolution, with 0 where the depth
    is unknown; `depth` stands in there. With no distance, the table's middle entry is used.
    """
    table = mosaic.sensor.psf
    if depth_map is None and depth is None and focus is None:
        return mosaic
    if table is None:
        raise IspError(f"sensor '{mosaic.sensor.name}' has no PSFs to choose from. Add `psf`.")
    if depth_map is None:
        field = table.field(depth, focus)
    elif depth_map.encoding != "linear" or len(depth_map.bands) != 1:
        raise IspError("The depth map must be one band of floats in metres. Save it as npy or EXR.")
    else:
        cells = [max(1, round(side / _CELL)) for side in mosaic.values.shape]
        field = _field_by_depth(table, depth_map.values[..., 0], cells, depth, focus)
    return replace(mosaic, sensor=replace(mosaic.sensor, psf=PsfTable.of_field(field)))


def _field_by_depth(
    table: PsfTable, metres: np.ndarray, cells: list[int], depth: float | None, focus: float | None
) -> np.ndarray:
    def typical(depths: np.ndarray, otherwise: float | None) -> float | None:
        return float(np.median(depths[depths > 0])) if (depths > 0).any() else otherwise

    def span(index: int, axis: int) -> slice:
        size = metres.shape[axis] / cells[axis]
        return slice(int(index * size), int(np.ceil((index + 1) * size)))

    focus = focus or typical(metres, depth)  # one lens has one focus, whatever each cell's depth
    field = np.empty((*cells, *table.kernels.shape[-3:]), np.float32)
    for row, column in np.ndindex(*cells):
        here = table.field(typical(metres[span(row, 0), span(column, 1)], depth), focus)
        field[row, column] = kernels_at(here, (row + 0.5) / cells[0], (column + 0.5) / cells[1])
    return field
