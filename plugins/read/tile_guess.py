"""Tell a mosaic's CFA from its samples: places under the same filter see the same picture.

It is an analysis of variance. The frame is averaged locally for each place in a 12×12 period, and
a tile's misfit is the variance within its filters over the variance among all places.
"""

from dataclasses import dataclass

import numpy as np

from isp import Mosaic
from isp.support.errors import warn

_PERIOD = 12  # a multiple of every known tile's side
# Local means per side, and the pixels that they are taken from. More windows see more colours, but
# each is noisier; a larger crop is steadier and slower.
_WINDOWS, _LARGEST_CROP = 8, 720
# A warning needs this misfit, and this factor and margin over the best tile's. Lower catches more
# wrong profiles, and also right ones on noisy or nearly grey frames.
_LEAST_MISFIT, _WORSE_FACTOR, _WORSE_MARGIN = 0.02, 1.5, 0.015
# The likelier tile must explain the frame: random row, column and pixel noise fit no tile so well.
_WORST_LIKELIER = 0.5
# As shares of white, a dark frame's highest level and the deviation of its local means. Higher
# passes over dim pictures; lower takes the readout's own periodic offsets for a tile.
_DARK_LEVEL, _DARK_CONTRAST = 0.13, 0.002
# The least difference between places, over the signal. Amplifiers' gains differ by less.
_LEAST_PATTERN = 0.015
_FAMILIES = {
    "monochrome": ("W",),
    "Bayer": ("RG", "GB"),
    "quad-Bayer": ("RRGG", "RRGG", "GGBB", "GGBB"),
    "X-Trans": ("GGRGGB", "GGBGGR", "BRGRBG", "GGBGGR", "GGRGGB", "RBGBRG"),
    "4×4 RGB-IR": ("BGRG", "GIGI", "RGBG", "GIGI"),
    "2×2 RGB-IR": ("BG", "IR"),
    "RGBW": ("WBWG", "BWGW", "WGWR", "GWRW"),
}


@dataclass(frozen=True)
class TileGuess:
    """`misfit` is the share of the differences between places that the tile leaves unexplained."""

    family: str
    cfa: tuple[str, ...]
    misfit: float

    def __str__(self) -> str:
        return f"[{', '.join(self.cfa)}] ({self.family})"


def guess_tiles(values: np.ndarray) -> list[TileGuess]:
    """The best phase of each known tile, likeliest first. Red and blue cannot be told apart."""
    if (means := _local_means(values)) is None:
        return []
    guesses = []
    for family, cfa in _FAMILIES.items():
        letters = np.array([list(row) for row in cfa])
        shifts = (np.roll(letters, shift, (0, 1)) for shift in np.ndindex(letters.shape))
        phases = [
            TileGuess(family, c, _misfit(means, c)) for c in dict.fromkeys(map(_rows, shifts))
        ]
        # Of phases that fit alike, IR is the filter that goes its own way, and is dark.
        guesses.append(
            min(phases, key=lambda g: (round(g.misfit, 6), -_like_infrared(means, g.cfa)))
        )
    enough = 1.25 * min(guess.misfit for guess in guesses) + 0.003
    # A tile with more filters always fits as well, so the simplest that fits comes first.
    return sorted(guesses, key=lambda guess: max(guess.misfit, enough))


def check_tile(mosaic: Mosaic, label: str) -> None:
    """Warn if the frame plainly has another tile, or another phase, than its profile says."""
    if any(_PERIOD % side for side in mosaic.tile.shape):
        return
    means = _local_means(mosaic.values)
    if means is None or (misfit := _misfit(means, mosaic.cfa)) < _LEAST_MISFIT:
        return
    likelier = guess_tiles(mosaic.values)[0]
    if likelier.misfit > _WORST_LIKELIER or not _shows_filters(mosaic.values, means):
        return
    if misfit > _WORSE_FACTOR * likelier.misfit + _WORSE_MARGIN:
        warn(
            f"{label} does not look like the tile [{', '.join(mosaic.cfa)}]. It is likelier to be "
            f"{likelier}, perhaps with R and B exchanged. Check the profile's `cfa`."
        )


def _shows_filters(values: np.ndarray, means: np.ndarray) -> bool:
    """Not if the frame is dark and without a picture, or if its places hardly differ."""
    crop = values[:_LARGEST_CROP, :_LARGEST_CROP]
    noise = np.abs(crop[_PERIOD:, _PERIOD:] - crop[:-_PERIOD, :-_PERIOD]).mean()
    level, contrast = np.abs(means).mean(), means.mean((0, 1)).std()
    is_dark = level < _DARK_LEVEL and contrast <= min(_DARK_CONTRAST, noise / 2)
    return bool(not is_dark and means.std((0, 1)).mean() > _LEAST_PATTERN * level)


def _rows(letters: np.ndarray) -> tuple[str, ...]:
    return tuple("".join(row) for row in letters)


def _local_means(values: np.ndarray) -> np.ndarray | None:
    """[row phase, column phase, window]: all phases are averaged about the same centres."""
    if min(values.shape) < 6 * _PERIOD:
        return None
    weights = []
    for side in values.shape:
        start = max(0, side - _LARGEST_CROP) // 2 // _PERIOD * _PERIOD
        places = np.arange(min(side, _LARGEST_CROP))
        spread = max(len(places) / (_WINDOWS + 5), _PERIOD)
        centres = np.linspace(3 * spread, len(places) - 3 * spread, _WINDOWS)[:, None]
        windows = np.exp(-0.5 * ((places - centres) / spread) ** 2)
        windows = windows * (places % _PERIOD == np.arange(_PERIOD)[:, None, None])
        weights.append((start, (windows / windows.sum(2, keepdims=True)).astype(np.float32)))
    (top, down), (left, across) = weights
    crop = values[top : top + down.shape[2], left : left + across.shape[2]].astype(np.float32)
    means = np.einsum("ajy,yx,bkx->abjk", down, crop, across, optimize=True)
    return means.reshape(_PERIOD, _PERIOD, -1).astype(float)


def _tiled(cfa: tuple[str, ...]) -> np.ndarray:
    return np.tile([list(row) for row in cfa], (_PERIOD // len(cfa), _PERIOD // len(cfa[0])))


def _misfit(means: np.ndarray, cfa: tuple[str, ...]) -> float:
    letters = _tiled(cfa)
    within = sum(
        np.var(means[letters == f], 0).sum() * np.mean(letters == f) for f in set("".join(cfa))
    )
    return float(
        within / (np.var(means, (0, 1)).sum() + 1e-4 * np.mean(means**2, (0, 1)).sum() + 1e-30)
    )


def _like_infrared(means: np.ndarray, cfa: tuple[str, ...]) -> float:
    """Higher the more the I places vary apart from the rest, and the darker they are."""
    if "I" not in "".join(cfa):
        return 0.0
    light = np.log(np.maximum(means, 1e-3 * np.abs(means).mean() + 1e-30))
    own = light[_tiled(cfa) == "I"].mean(0) - light.mean((0, 1))
    return float(own.std() * np.exp(-0.3 * own.mean()))
