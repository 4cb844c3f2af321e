"""The one tiler: work on overlapping parts of a frame, and blend the results without seams."""

import itertools
from collections.abc import Callable

import numpy as np

from isp import track

from .jit import helper
from .threads import side_by_side

Window = tuple[slice, slice]


def in_tiles(
    work: Callable[[Window], np.ndarray],
    shape: tuple[int, ...],
    sides: tuple[int, int],
    overlap: int,
    align: tuple[int, ...] = (1, 1),
    parts: int = 1,
) -> np.ndarray:
    """Blend the planes × h × w that `work` makes of each window into parts × H × W × planes.

    The planes are dealt out in order to that many `parts`.
    Windows start at multiples of `align` and reach `overlap` pixels into their neighbours. The
    outer half of that is dropped, since a tile's own border is its worst part.
    Several threads may call `work` at once.
    """
    spans = [_spans(n, side, overlap, a) for n, side, a in zip(shape, sides, align, strict=False)]
    tiles, out = list(itertools.product(*spans)), np.empty(0, np.float32)
    windows = [(rows, columns) for (rows, _), (columns, _) in tiles]
    with side_by_side(work, windows) as results:
        for (rows, down), (columns, across) in track(tiles):
            planes = next(results)
            if not out.size:
                out = np.zeros((parts, *shape[:2], len(planes) // parts), np.float32)
            for share, total in zip(np.split(planes, parts), out, strict=True):
                _add(share, down, across, rows.start, columns.start, total)
    return out


def _spans(length: int, side: int, overlap: int, align: int) -> list[tuple[slice, np.ndarray]]:
    count = max(1, round(length / max(side, 2 * overlap)))
    cuts = np.linspace(0, length, count + 1)
    places = np.arange(length) + 0.5
    past = [np.clip((places - cut) / overlap + 0.5, 0, 1).astype(np.float32) for cut in cuts]
    past[0], past[-1] = np.ones(length, np.float32), np.zeros(length, np.float32)
    spans = []
    for n in range(count):
        start = max(0, int(cuts[n]) - overlap) // align * align
        span = slice(start, min(length, int(cuts[n + 1]) + overlap))
        spans.append((span, (past[n] - past[n + 1])[span]))
    return spans


@helper
def _add(
    planes: np.ndarray, down: np.ndarray, across: np.ndarray, top: int, left: int, out: np.ndarray
) -> None:
    for y in range(len(down)):
        for n in range(len(planes)):
            source, target = planes[n, y], out[top + y, left:, n]
            for x in range(len(across)):
                target[x] += down[y] * across[x] * source[x]
