"""Draw a light, a gain and a lens, and capture a scene with them by the few-band model."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.ndimage

from isp import Mosaic, Sensor
from isp.model import srgb
from isp.model.psf import PsfTable, interpolate_kernels
from isp.model.sensor import BAND_NAMES, RawLayout, SensorNoise
from isp.plugins.simulate.sensor.readout import expose_frame

from .ranges import Range, Ranges

PSF_SIDE = 25  # pixels; every PSF is stored at this size
MARGIN = PSF_SIDE // 2  # the pixels of scene that a patch needs on every side

# Where the commonest light and flash lie within their ranges, from 0 to 1; chosen by trial.
_LIGHT_MODE, _FLASH_MODE = 0.88, 0.48
# The share of `_sample_finished_picture`, for any sensor without infrared; chosen by trial.
_PICTURE_SHARE = 0.45
# The faults that `develop` corrects before it restores, so that patches must not have them.
_CORRECTED_NOISE = ("defect_rate", "row_noise", "column_noise", "row_dsnu", "column_dsnu")


@dataclass(frozen=True, eq=False)
class Capture:
    """One patch. `truth` is bands × H × W, and `white` each band's value for a reflectance of 1."""

    mosaic: Mosaic
    truth: np.ndarray
    white: np.ndarray


def capture_scene(
    scene: np.ndarray, sensor: Sensor, ranges: Ranges, rng: np.random.Generator
) -> Capture:
    """Capture (R, G, B, I) × H × W reflectances. The patch is smaller by MARGIN on every side."""
    count = len(sensor.bands)
    if ranges.any_sensor and count == 3 and rng.random() < _PICTURE_SHARE:
        return _sample_finished_picture(scene, sensor)
    if ranges.any_sensor:
        sensor, kernels = _draw_sensor(sensor, rng), _draw_psfs(count, rng)
    else:
        sensor, kernels = _complete_sensor(sensor, rng), _draw_profile_psfs(sensor, rng)
    if count == 4 and (radius := rng.uniform(*ranges.defocus)):
        kernels[3] = scipy.ndimage.convolve(kernels[3], _make_disc(radius, np.zeros(2)))
    white = _draw_white(count, ranges, rng)
    bands = white[:, None, None] * (scene[:count] if count > 1 else scene[1:2])

    assert sensor.noise is not None
    gain = _draw_log_triangular(ranges.gain, 0, rng)
    mixing = sensor.mixing.astype(np.float32) * np.float32(sensor.noise.full_well / gain)
    rates = np.maximum(np.einsum("fb,byx->yxf", mixing, _blur(bands, kernels)), 0)
    sensor = replace(sensor, psf=PsfTable.from_field(kernels[None, None]), shading=None, defects=())
    mosaic = expose_frame(rates, sensor, 1.0, gain, rng)
    return Capture(mosaic, bands[:, MARGIN:-MARGIN, MARGIN:-MARGIN], white)


def _sample_finished_picture(scene: np.ndarray, sensor: Sensor) -> Capture:
    """The CFA's samples of the display-encoded scene, with no blur, crosstalk or noise.

    Demosaicing is usually tested so. There the differences of colours are smooth, not their ratios.
    """
    white, kernels = np.full(3, 0.7, np.float32), np.zeros((3, PSF_SIDE, PSF_SIDE), np.float32)
    kernels[:, MARGIN, MARGIN] = 1
    truth = white[0] * srgb.encode(scene[:3, MARGIN:-MARGIN, MARGIN:-MARGIN])
    noise, psf = SensorNoise(full_well=1e8), PsfTable.from_field(kernels[None, None])
    sensor = Sensor(
        name=sensor.name, cfa=sensor.cfa, noise=noise, psf=psf, crosstalk=sensor.crosstalk
    )
    gains = sensor.mixing[Mosaic(truth[0], sensor).filter_map]
    return Capture(Mosaic(np.einsum("yxb,byx->yx", gains, truth).clip(max=1), sensor), truth, white)


def _draw_log_triangular(limits: Range, mode: float, rng: np.random.Generator) -> float:
    return limits[0] * (limits[1] / limits[0]) ** rng.triangular(0, mode, 1)


def _draw_white(count: int, ranges: Ranges, rng: np.random.Generator) -> np.ndarray:
    """Each band's value for a reflectance of 1, under a light of random colour."""
    light = _draw_log_triangular(ranges.light, _LIGHT_MODE, rng)
    warmth, green = rng.choice([0, 1, 1]) * rng.normal([0.05, 0.15], [0.3, 0.2])
    white = np.exp([warmth - green, 0, -warmth - green])
    if count == 4:
        ratio = _draw_log_triangular(ranges.flash, _FLASH_MODE, rng)
        white = np.r_[white, ratio] / (1 + ratio)
    return (light * (white if count > 1 else white[1:2])).astype(np.float32)


def _blur(bands: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    """Convolve each band with its kernel, and keep the part that needs no padding."""
    shape = [scipy.fft.next_fast_len(length, real=True) for length in bands.shape[1:]]
    spectra = scipy.fft.rfft2(bands, shape) * scipy.fft.rfft2(kernels, shape)
    return scipy.fft.irfft2(spectra, shape)[
        :, 2 * MARGIN : bands.shape[1], 2 * MARGIN : bands.shape[2]
    ]


def _complete_sensor(sensor: Sensor, rng: np.random.Generator) -> Sensor:
    """Draw the noise and the IR leak if the profile lacks them, as a run would estimate them."""
    if sensor.filters == BAND_NAMES[4] and not (sensor.crosstalk or sensor.derived_crosstalk):
        sensor = replace(sensor, crosstalk=_draw_sensor(sensor, rng).crosstalk)
    noise = sensor.noise or _draw_sensor(sensor, rng).noise
    assert noise is not None
    # A patch is exposed for a nominal second, whose dark signal a network would learn to subtract.
    absent = dict.fromkeys((*_CORRECTED_NOISE, "dark_current"), 0.0)
    return replace(sensor, noise=noise.model_copy(update=absent))


def _draw_sensor(sensor: Sensor, rng: np.random.Generator) -> Sensor:
    """A sensor with the same tile, and the crosstalk and noise of some real one, chosen by eye."""
    count, has_infrared = len(sensor.bands), len(sensor.bands) == 4
    mixing = sensor.mixing
    if sensor.filters == sensor.bands:
        strength = rng.choice([0, 1, 1, 1] if has_infrared else [0, 0, 0, 1]) * rng.uniform(
            0.2, 1.2
        )
        limits = np.array([[0, 3, 1, 0], [3, 0, 3, 0], [1, 4, 0, 0], [1.5, 1.5, 1.5, 0]]) / 12
        mixing = (np.eye(4) + strength * limits * rng.uniform(0.2, 1, (4, 4)))[:count, :count]
        if has_infrared:
            is_even = rng.random() < 0.8
            leak = rng.uniform(0.65, 1.1) + rng.normal(0, 0.05, 3)
            mixing[:3, 3] = leak if is_even else rng.uniform([0.4, 0.2, 0.2], [1.5, 1.1, 1.1])
    black_level = 0 if rng.random() < 0.08 else 4096  # some cameras clip their noise at black
    is_clean = rng.random() < (0.05 if has_infrared else 0.15)
    full_well = np.exp(rng.uniform(*np.log([1e5, 1e8] if is_clean else [5e3, 4e4])))
    return Sensor(
        name=sensor.name,
        cfa=sensor.cfa,
        raw=RawLayout(bits=16, black_level=black_level, white_level=65535),
        noise=SensorNoise(full_well=full_well, read_noise=np.exp(rng.uniform(0, 2))),
        crosstalk=dict(zip(sensor.filters, map(tuple, mixing.tolist()), strict=True)),
    )


def _draw_psfs(count: int, rng: np.random.Generator) -> np.ndarray:
    """count × PSF_SIDE × PSF_SIDE: often none, or Gaussian cores with a halo and a defocused I."""
    kernels = np.zeros((count, PSF_SIDE, PSF_SIDE), np.float32)
    kernels[:, MARGIN, MARGIN] = 1
    if count == 4 and rng.random() < 0.5:
        kernels[3] = _make_disc(rng.uniform(1, 4.5), rng.normal(0, 0.4, 2))
    if rng.random() < (0.15 if count == 4 else 0.6):
        return kernels
    core = rng.uniform(0.3, 0.75) if rng.random() < 0.9 else rng.uniform(0.75, 1.2)
    halo = rng.choice([0, rng.uniform(0, 0.12)])
    for kernel in kernels:
        kernel[:] = scipy.ndimage.gaussian_filter(kernel, core * np.exp(rng.normal(0, 0.05, 2)))
        kernel += halo * (scipy.ndimage.gaussian_filter(kernel, 2) - kernel)
    return kernels


def _make_disc(radius: float, coma: np.ndarray) -> np.ndarray:
    """A defocus PSF that is brighter by the fractions `coma` at its lower and right rims."""
    y, x = np.mgrid[-MARGIN : MARGIN + 1, -MARGIN : MARGIN + 1]
    disc = np.clip(radius + 0.5 - np.hypot(y, x), 0, 1)
    disc *= np.maximum(1 + (coma[0] * y + coma[1] * x) / radius, 0)
    return disc / disc.sum()


def _draw_profile_psfs(sensor: Sensor, rng: np.random.Generator) -> np.ndarray:
    """The profile's PSFs at a random distance and place, cut or padded to PSF_SIDE."""
    if sensor.psf is None:
        kernels = np.ones((len(sensor.bands), 1, 1), np.float32)
    else:
        kernels = interpolate_kernels(
            sensor.psf.field(rng.choice(sensor.psf.depths)), *rng.random(2)
        )
    padded = np.pad(kernels, [(0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)])
    top, left = (length // 2 for length in kernels.shape[1:])
    kernels = padded[:, top : top + PSF_SIDE, left : left + PSF_SIDE]
    return (kernels / kernels.sum((1, 2), keepdims=True)).astype(np.float32)
