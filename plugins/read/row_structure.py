"""Which rows of a dump are not picture, and where one frame ends and the next begins."""

import numpy as np

_LAG = 12  # rows or columns this far apart have the same filters in every known tile
_LEAST_HEIGHT = 32
# A foreign row is this many times as rough as the roughest in the picture's middle. Lower takes
# fine texture along the border for a header.
_FOREIGN = 3.0
# Frames repeat if a frame's height away differs by less than this share of other distances.
_REPEAT = 0.5
# A seam between frames, or at a wrap, is this much stronger than any other edge across the picture.
_SEAM = 1.5


def foreign_rows(values: np.ndarray, most: int) -> int:
    """How many of the first rows, up to `most`, are a header or embedded data.

    Such a row is mostly one value that the picture lacks, is out of its range, or is far rougher.
    """
    if min(values.shape) < 2 * _LAG:
        return 0
    middle = values[len(values) // 4 : -len(values) // 4]
    picture = middle[:: max(1, len(middle) // 200) | 1].astype(np.float32)
    rows = values[: min(most + 1, len(values) // 2)].astype(np.float32)
    low, high = picture.min(), picture.max()
    steps, usual = (np.abs(r[:, _LAG:] - r[:, :-_LAG]) for r in (rows, picture))
    is_flat = (steps == 0).mean(1) > max(0.6, 0.5 + (usual == 0).mean() / 2)
    is_clipped = np.median(rows, axis=1) >= high
    is_rough = steps.mean(1) > _FOREIGN * usual.mean(1).max()
    # The picture's middle may be dimmer than its sky, but not by so much.
    is_outside = (rows.max(1) > 16 * high) | (rows.max(1) < low / 4)
    is_foreign = (is_flat & ~is_clipped) | is_rough | is_outside
    return int(np.argmin(is_foreign))  # 0 if all are: that is the picture's own look


def frames_in(values: np.ndarray) -> int:
    """The most frames of equal height that repeat each other, or are parted by seams."""
    total = len(values)
    columns = values[:, :: max(1, values.shape[1] // 128) | 1].astype(np.float32)

    def apart(lag: int) -> np.ndarray:
        return np.abs(columns[lag:] - columns[:-lag]).mean(1)

    for count in range(total // _LEAST_HEIGHT, 1, -1):
        height = total // count
        if total % count or 4 * height < values.shape[1]:  # stripes, as no frame is so flat
            continue
        others = [apart(max(height // n // _LAG, 1) * _LAG).mean() for n in (2, 3)]
        if apart(height).mean() < _REPEAT * min(others):
            return count
        edges = min(apart(4), apart(6), key=np.mean)
        lag, seams = total - len(edges), np.arange(height, total, height)
        elsewhere = np.delete(edges, (seams[:, None] - np.arange(1, lag + 1)).ravel())
        if edges[seams - 1].min() > _SEAM * elsewhere.max():
            return count
    return 1


def has_seam(counts: np.ndarray) -> bool:
    """Whether the picture's left and right ends meet better than two of its inner columns do."""
    if counts.shape[1] < 4 * _LAG:
        return False
    values = counts[:: max(1, len(counts) // 200) | 1].astype(np.float32)
    edges = np.abs(np.roll(values, _LAG, 1) - values).mean(0)
    return bool(edges[_LAG:].max() > 2 * _SEAM * edges[:_LAG].mean())
