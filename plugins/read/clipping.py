"""The count at which each filter saturates, which may lie below the stated white level.

Saturated samples pile up at the top of a filter's histogram, on one count or spread over some. An
evenly lit surface makes a pile too, but keeps its shot noise; saturation takes the noise away.
"""

from typing import NamedTuple

import numpy as np

# Samples in a pile that show clipping. Fewer takes chance ties for it; more misses small clipped
# highlights, which then come out tinted. A spread pile needs more, for its width to be known.
_LEAST_PILE, _LEAST_SPREAD_PILE = 16, 100
# The top part of the range, and the deviation as a share of the range, within which a pile is
# sought. Wider finds sensors that saturate less evenly, and leans harder on the test of noise.
_WINDOW, _WIDEST = 0.03, 0.007
# A pile is saturation if its deviation is below this share of the noise at lower levels. Higher
# takes an even surface in a textured scene for it; lower misses a wide spread.
_QUIET = 0.7
_REACH = 3.5  # deviations from a pile's middle to its foot
_STRAYS = 2e-4  # the share of samples that may be hot pixels, above the pile
_MOST_SAMPLES = 250_000  # of one place of the tile; more only take longer
_BLOCK = 8


class _Pile(NamedTuple):
    foot: float
    deviation: float
    is_approached: bool  # light rises into it, as it does at the rim of a highlight
    is_quiet: bool


def saturation_levels(
    counts: np.ndarray, tile: np.ndarray, black: float, white: float
) -> np.ndarray:
    """For each filter of `tile`, the count from which its samples are clipped."""
    levels, top = np.full(tile.max() + 1, white), float(counts.max())
    if top - black < (white - black) / 2:
        return levels
    piles = {}
    for index in range(len(levels)):
        planes = [counts[y :: len(tile), x :: tile.shape[1]] for y, x in np.argwhere(tile == index)]
        if pile := _pile([plane for plane in planes if plane.size], black, white):
            piles[index] = pile
    # A frame without noise has only its highest count to go by.
    clips = top >= white or any(p.foot == top and p.is_approached for p in piles.values())
    for index, pile in piles.items():
        has_company = any(other != index and each.is_quiet for other, each in piles.items())
        is_exact = pile.deviation == 0 and pile.is_approached and clips and top < white
        if is_exact or (pile.is_quiet and (pile.is_approached or (has_company and pile.deviation))):
            levels[index] = pile.foot
    # A filter with too few clipped samples for a pile still shows where it ends.
    if clips and top < white:
        levels = np.minimum(levels, top)
    return levels


def _pile(planes: list[np.ndarray], black: float, white: float) -> _Pile | None:
    """The spike at the top of one filter's histogram, below the white level, if there is one."""
    span = white - black
    rows = [plane[:: plane.size // _MOST_SAMPLES + 1] for plane in planes]
    bright = [part[part > black + span / 2] for part in rows]
    if sum(map(len, bright)) < _LEAST_PILE:
        return None
    ordered = np.sort(np.concatenate(bright).astype(np.float32))
    at_white = np.count_nonzero(ordered >= white)
    ordered = ordered[: len(ordered) - at_white]
    strays = int(_STRAYS * sum(part.size for part in rows))
    for skipped in (0, strays + 2):
        if len(ordered) < skipped + _LEAST_PILE:
            return None
        near = ordered[ordered > ordered[-1 - skipped] - _WINDOW * span]
        middle = float(near[len(near) // 2])
        deviation = 1.4826 * float(np.median(np.abs(near - middle)))
        if deviation:  # the median is coarse on whole counts
            deviation = float(near[np.abs(near - middle) <= 4 * deviation].std())
        reach = _REACH * deviation
        size = np.count_nonzero(np.abs(near - middle) <= reach)
        foot, step = middle - reach, max(1.0, span / 1000)
        beneath = ordered[(ordered < foot) & (ordered >= foot - max(2 * reach, 20 * step))]
        is_spike = size >= (_LEAST_SPREAD_PILE if deviation else _LEAST_PILE)
        is_spike &= size > len(beneath) * (4 if deviation else 0.5)
        is_top = np.count_nonzero(near > middle + reach) <= skipped + size * 0.02 * bool(deviation)
        if is_spike and is_top and deviation <= _WIDEST * span:
            break
    else:
        return None
    # The white level may cut a pile in two, but it narrows any surface's noise as well.
    is_cut = at_white > strays + size / 10
    if is_cut and middle + reach < white - 1:
        return None
    noise = _noise_below(planes[0], foot)
    is_quiet = max(deviation, 0.5) < _QUIET * noise * (0.4 if is_cut else 1)
    return _Pile(foot, deviation, len(np.unique(beneath)) >= 3, is_quiet)


def _noise_below(plane: np.ndarray, level: float) -> float:
    """The deviation in the smoothest of the brighter blocks that stay below `level`."""
    rows, columns = np.array(plane.shape) // _BLOCK
    grid = plane[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    blocks = grid[:: plane.size // _MOST_SAMPLES + 1].swapaxes(1, 2).reshape(-1, _BLOCK, _BLOCK)
    blocks = blocks[blocks.max((1, 2)) < level].astype(np.float32)
    if len(blocks) < 4:
        return 0.0
    means = blocks.mean((1, 2))
    blocks = blocks[means >= np.quantile(means, 0.75)]
    # The mixed second difference removes slopes and doubles the deviation.
    deviations = np.sqrt((np.diff(np.diff(blocks, axis=1), axis=2) ** 2).mean((1, 2))) / 2
    return float(np.quantile(deviations, 0.2))
