"""Tables of point-spread functions over focus setting, depth and field position."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class PsfTable:
    """`kernels[focus, depth, row, column, band, y, x]`; distances in metres, ascending.

    Rows and columns are the centres of equal cells that cover the whole, uncropped frame.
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
    """The kernels of each band at a place given as fractions of the whole frame's sides."""
    for place in (y, x):
        field = _between(field, (np.arange(len(field)) + 0.5) / len(field), place)
    return field


def _between(entries: np.ndarray, places: np.ndarray, place: float) -> np.ndarray:
    position = float(np.interp(place, places, np.arange(len(places))))
    low, share = int(position), position % 1
    return entries[low] * (1 - share) + entries[low + 1] * share if share else entries[low]
