"""Tables of point-spread functions over focus setting, depth and field position."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from . import limits
from .errors import IspError
from .files.arrays import read_npz


@dataclass(frozen=True, eq=False)
class PsfTable:
    """`kernels[focus, depth, row, column, band, y, x]`; distances in metres, ascending.

    Rows and columns are the centres of equal cells that cover the frame.
    """

    kernels: np.ndarray
    depths: np.ndarray
    focuses: np.ndarray

    @classmethod
    def of_field(cls, field: np.ndarray) -> "PsfTable":
        """A table of `field[row, column, band, y, x]`, the same at every distance."""
        return cls(field[None, None].astype(np.float32), np.ones(1), np.ones(1))

    def field(self, depth: float | None = None, focus: float | None = None) -> np.ndarray:
        """Kernels over the frame, interpolated in dioptres, in which defocus is linear.

        A subject is taken to be where the lens is focused, and the other way round. With neither
        distance, or a table for one focus setting, the middle entry stands in.
        """
        if len(self.focuses) > 1:
            focus = focus or depth or self.focuses[len(self.focuses) // 2]
        depth = depth or focus or self.depths[len(self.depths) // 2]
        at_focus = _between(self.kernels, -1 / self.focuses, -1 / (focus or depth))
        return _between(at_focus, -1 / self.depths, -1 / depth)


def kernels_at(field: np.ndarray, y: float, x: float) -> np.ndarray:
    """The kernels of each band at a place given as fractions of the frame's height and width."""
    for place in (y, x):
        field = _between(field, (np.arange(len(field)) + 0.5) / len(field), place)
    return field


def _between(entries: np.ndarray, places: np.ndarray, place: float) -> np.ndarray:
    position = float(np.interp(place, places, np.arange(len(places))))
    low, share = int(position), position % 1
    return entries[low] * (1 - share) + entries[low + 1] * share if share else entries[low]


def read_psf_table(path: Path, bands: int) -> PsfTable:
    arrays = read_npz(path)
    kernels = arrays.get("kernels", np.empty(0)).astype(np.float32)
    if kernels.ndim not in (6, 7) or kernels.shape[-3] != bands:
        raise IspError(
            f"{path}: expected kernels[depth, row, column, band, y, x] with {bands} bands; found "
            f"shape {kernels.shape}. Save an array of that form under the name 'kernels'."
        )
    kernels = kernels.reshape(-1, *kernels.shape[-6:])
    height, width = kernels.shape[-2:]
    if not height % 2 or not width % 2 or max(height, width) > limits.KERNEL_SIDE:
        raise IspError(
            f"{path}: kernels of {height}×{width} cannot be used. Pad or crop them to odd sides "
            f"of at most {limits.KERNEL_SIDE}, so that they have a centre."
        )
    sums = kernels.sum((-2, -1), keepdims=True)
    if np.abs(sums - 1).max() > 0.02:
        raise IspError(
            f"{path}: kernels sum to between {sums.min():.3g} and {sums.max():.3g}. "
            "Divide each by its sum."
        )
    focuses = _distances(arrays, "focuses", kernels.shape[0], path)
    depths = _distances(arrays, "depths", kernels.shape[1], path)
    ordered = (kernels / sums)[np.argsort(focuses)][:, np.argsort(depths)]
    return PsfTable(ordered, np.sort(depths), np.sort(focuses))


def _distances(arrays: dict[str, np.ndarray], name: str, count: int, path: Path) -> np.ndarray:
    distances = arrays.get(name, np.ones(1)).astype(float).ravel()
    if len(distances) != count or len(set(distances)) != count or distances.min() <= 0:
        raise IspError(f"{path}: '{name}' must hold {count} different positive values, in metres.")
    return distances
