"""Whether a network's result can be right, and if not, which setting is the likely cause.

Denoising, demosaicing and deblurring all keep the means of large blocks. Where those differ from
the input's, each common mistake is undone in turn, to find the ones that explain the difference.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from isp import Image, Mosaic, warn
from isp.model import srgb
from isp.model.psf import kernels_at
from isp.model.sizes import middle

from ..numerics.blocks import tile_place_means

# Pixels. Smaller blocks take a blur for an error; larger ones average exchanged colours away.
_BLOCK = 32
_CHECKED_SIDE = 1024  # of the frame's middle; more takes longer
# The block means' error, over their level, that draws a warning. Lower blames sound networks for
# their small biases; higher misses exchanged bands in pale scenes.
_MOST_ERROR = 0.05
# A mistake is named if undoing it leaves under this share of the error. Higher names wrong ones.
_EXPLAINED = 0.4
# A result under this share of the picture's level is a residual. Higher takes a dark one for that.
_EMPTY = 0.2
# Single samples may change by this many deviations of the noise plus this share of the level.
# Lower blames a strong denoiser; higher misses one that takes the whole picture for noise.
_MOST_DEVIATIONS, _MOST_CHANGE = 3.0, 0.05
# A denoiser that changes less than this share of the noise has done nothing. Higher blames a
# gentle one.
_LEAST_CHANGE = 0.02

Guess = tuple[str, np.ndarray]  # the advice, and the block means with that mistake undone


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def check_denoised(
    name: str, image: Image, made: np.ndarray, deviation: np.ndarray, zero: float
) -> None:
    """`deviation` is that of the noise which the network was to remove, by pixel and band.

    `zero` is what an output of 0 has become in `made`.
    """
    window = middle(made.shape, _CHECKED_SIDE)
    given, made, noise = image.values[window], made[window], rms(deviation[window])
    if min(given.shape[:2]) < _BLOCK:
        return
    before, after = (_block_means(values, (1, 1)) for values in (given, made))
    guesses = [*_of_range(before, after), *_of_order(after, image.bands)]
    is_empty = min(rms(after), rms(after - zero)) < _EMPTY * rms(before)
    if is_empty and not _explaining(before, after, guesses):
        advice = (
            "The result has almost no picture in it. Check `predicts`: 'noise' or 'correction' "
            "for a residual model, and 'picture' for any other"
        )
        guesses = [(advice, before)]
    # Correlated noise averages out far more slowly than white noise.
    if _warn_of_means(f"{name} changes the picture's", before, after, noise / 4, guesses):
        return
    change, fine = rms(made - given), rms(np.diff(given, axis=1))
    if change > _MOST_DEVIATIONS * noise + _MOST_CHANGE * rms(given):
        warn(
            f"{name} changes the picture by {change:.2g}, where the noise is only {noise:.2g}, so "
            "it removes detail. Check `white` (255 if it was trained on 0 to 255) and `encoding`."
        )
    elif fine > noise and change < _LEAST_CHANGE * noise:
        warn(
            f"{name} leaves the noise as it was. Check `white` (1 if it was trained on 0 to 1), "
            "`encoding` and `noise_map`."
        )


def check_restored(
    name: str, mosaic: Mosaic, bands: np.ndarray, deviation: np.ndarray, expected: np.ndarray
) -> None:
    """Sample the `bands` as the sensor would, and compare that with the mosaic.

    `expected` is the tile that the network was taken to expect.
    """
    sensor, tile = mosaic.sensor, mosaic.tile
    rows, columns = (
        slice(span.start // period * period, span.stop)
        for span, period in zip(middle(bands.shape, _CHECKED_SIDE), tile.shape, strict=True)
    )
    window = rows, columns
    usable = ~mosaic.clipped[window]
    if min(usable.shape) < _BLOCK:
        return
    samples, bands, noise = mosaic.values[window] * usable, bands[window], rms(deviation[window])
    measured = _block_means(samples[..., None], tile.shape)[..., 0]
    means = _block_means(bands * usable[..., None], tile.shape)

    def sampled(values: np.ndarray, gains: np.ndarray = sensor.mixing[tile]) -> np.ndarray:
        return (values * gains).sum(-1)

    formed = sampled(means)
    guesses = [*_of_range(measured, formed)]
    guesses += [(advice, sampled(other)) for advice, other in _of_order(means, sensor.bands)]
    for shift in list(np.ndindex(tile.shape))[1:]:
        letters = np.array(sensor.filters)[np.roll(expected, shift, (0, 1))]
        advice = f"It may expect another CFA phase: set `cfa` to {'/'.join(map(''.join, letters))}"
        guesses.append((advice, sampled(means, sensor.mixing[np.roll(tile, shift, (0, 1))])))
    if sensor.filters == sensor.bands:
        advice = "It may only demosaic, and leave the crosstalk in: set `unmix` to true"
        guesses.append((advice, sampled(means, np.eye(len(sensor.bands))[tile])))
        advice = "It may separate the bands itself: set `unmix` to false"
        guesses.append((advice, sampled(means, (sensor.mixing @ sensor.mixing)[tile])))
    what = f"{name} does not reproduce the raw samples: it changes their"
    if _warn_of_means(what, measured, formed, 2 * noise * tile.size**0.5 / _BLOCK, guesses):
        return
    versions = [bands]  # a network need not deblur
    if sensor.psf is not None:
        kernels = np.moveaxis(kernels_at(sensor.psf.field(), 0.5, 0.5), 0, 2)
        margins = [(side // 2, (side - 1) // 2) for side in kernels.shape[:2]]
        padded = np.pad(bands, [*margins, (0, 0)], "edge")
        versions.append(scipy.signal.fftconvolve(padded, kernels, "valid", axes=(0, 1)))
    gains = sensor.mixing.astype(np.float32)[mosaic.filter_map[window]]
    change = min(rms(sampled(version, gains) * usable - samples) for version in versions)
    if change > _MOST_DEVIATIONS * noise + 2 * _MOST_CHANGE * rms(samples):
        warn(
            f"{name} does not reproduce the raw samples' detail: it is off by {change:.2g}, where "
            f"the noise is {noise:.2g}. Check `white`, `encoding`, `cfa` and `packed_order`."
        )


def _block_means(values: np.ndarray, period: tuple[int, ...]) -> np.ndarray:
    """[block row, block column, row in the tile, column in the tile, band]."""
    return tile_place_means(values.astype(float), _BLOCK, period)


def _of_range(wanted: np.ndarray, found: np.ndarray) -> Iterator[Guess]:
    if (product := float(np.vdot(wanted, found))) > 0:
        factor = product / float(np.vdot(wanted, wanted))
        advice = f"Its result is {factor:.3g} times too bright" if factor > 1 else ""
        advice = advice or f"Its result is {1 / factor:.3g} times too dark"
        yield (
            f"{advice}: it must give the range that it takes, from `black` to `white`",
            found / factor,
        )
    for curve in (srgb.encode, srgb.decode):
        yield "It may give another `encoding` than it takes: export it with one", curve(found)


def _of_order(means: np.ndarray, bands: Sequence[str]) -> Iterator[Guess]:
    for order in list(itertools.permutations(range(len(bands))))[1:] if len(bands) <= 4 else ():
        moved = ", ".join(bands[n] for n, source in enumerate(order) if n != source)
        yield f"The bands {moved} may be exchanged: check `bands`", means[..., order]


def _explaining(wanted: np.ndarray, found: np.ndarray, guesses: list[Guess]) -> list[str]:
    """The best guess, and those about as good: on a Bayer tile, two mistakes can look alike."""
    errors = sorted((rms(undone - wanted), advice) for advice, undone in guesses)
    most = min(_EXPLAINED * rms(found - wanted), 1.5 * errors[0][0] + 0.002 * rms(wanted))
    most = min(most, _EXPLAINED * rms(wanted))
    return list(dict.fromkeys(advice for error, advice in errors if error <= most))[:3]


def _warn_of_means(
    what: str, wanted: np.ndarray, found: np.ndarray, noise: float, guesses: list[Guess]
) -> bool:
    error, level = rms(found - wanted), rms(wanted)
    if not level or error <= np.hypot(_MOST_ERROR * level, noise):
        return False
    advice = ". ".join(_explaining(wanted, found, guesses)) or (
        "Check `white`, `black`, `encoding` and `bands`, and that it was trained for this sensor "
        "and applies no white balance or tone curve"
    )
    warn(f"{what} local means by {error / level:.0%}. {advice}.")
    return True
