"""Expose a sensor to a scene: integrate over wavelength, blur, sample, add noise and digitise."""

import numpy as np
import scipy

from isp import IspError, Mosaic, Sensor
from isp.psf import kernels_at

from .spectra import WAVELENGTHS
from .still_life import Scene

# The lens has one kernel per band; these wavelengths, in nm, get it.
_BAND_RANGES = {"B": (0, 490), "G": (490, 580), "R": (580, 720), "I": (720, 9999), "Y": (0, 9999)}


def true_bands(scene: Scene, light: np.ndarray, sensor: Sensor) -> np.ndarray:
    """The sharp, separated bands that a perfect restoration would give."""
    separated = _responses(sensor) @ np.linalg.pinv(sensor.mixing).T
    return scene.shares @ (scene.spectra * light @ separated).astype(np.float32)


def expose(scene: Scene, light: np.ndarray, sensor: Sensor, rng: np.random.Generator) -> np.ndarray:
    """Raw counts, for a light scaled so that a response of 1 is the white level."""
    noise, raw = sensor.noise, sensor.raw
    if noise is None or raw.white_level is None or isinstance(raw.black_level, dict):
        raise IspError(f"sensor '{sensor.name}': add `noise` and raw.white_level to simulate it.")
    filters = Mosaic(scene.shares[..., 0], sensor).filter_map[..., None]
    responses, level = _responses(sensor), np.zeros(filters.shape[:2])
    for index, band in enumerate(sensor.bands):
        low, high = _BAND_RANGES[band]
        within = (low <= WAVELENGTHS) & (high > WAVELENGTHS)
        planes = scene.shares @ (scene.spectra * light * within @ responses)
        if sensor.psf is not None:
            planes = _blurred(planes, kernels_at(sensor.psf.field(), 0.5, 0.5)[index])
        level += np.take_along_axis(planes, filters, 2)[..., 0]
    electrons = rng.poisson(np.maximum(level, 0) * noise.full_well)
    level = (electrons + rng.normal(0, noise.read_noise, level.shape)) / noise.full_well
    black = raw.black_level or 0
    counts = np.rint(black + level * (raw.white_level - black))
    return np.clip(counts, 0, raw.white_level).astype(np.uint16)


def lit_to(level: float, light: np.ndarray, sensor: Sensor) -> np.ndarray:
    """`light`, scaled so that a white surface gives `level` under the most responsive filter."""
    return light * level / (light @ _responses(sensor)).max()


def _responses(sensor: Sensor) -> np.ndarray:
    if sensor.responses is None:
        raise IspError(f"sensor '{sensor.name}': add spectral `responses` to simulate it.")
    return sensor.responses.at(WAVELENGTHS)


def _blurred(planes: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    margins = [(side // 2,) * 2 for side in (*kernel.shape, 1)]
    return scipy.signal.fftconvolve(np.pad(planes, margins, "reflect"), kernel[..., None], "valid")
