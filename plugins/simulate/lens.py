"""Form the image: blur each wavelength by its own PSF, and integrate (Tang et al. 2015, Eq. 1)."""

from typing import NamedTuple

import numpy as np

from isp import Image, IspError, Scene, Sensor, stage
from isp.model.optics import Optics
from isp.model.psf import PsfTable, kernels_at
from isp.model.values import WAVELENGTHS

from ..colour.separation import separated, with_crosstalk
from ..numerics import fourier
from ..numerics.borders import mirrored
from ..numerics.tiling import Window, in_tiles
from ..numerics.vignetting import cos4_gain
from .spectra import STEP
from .wavefront import defocus, field_place, kernel_side, point_spread

_PIXEL_SIZE = 2.0  # µm, where the profile has none
_BIN = 4  # wavelength samples that share one PSF
_MOST_LAYERS = 6
# With a PSF table and no optics, these wavelengths get each band's kernel.
_BAND_ENDS = {"B": 490, "G": 580, "R": 720, "I": 9999, "Y": 9999}


class Formed(NamedTuple):
    rates: Image
    sharp: Image


def pitch_of(sensor: Sensor) -> float:
    return sensor.pixel_size or _PIXEL_SIZE


def focal_pixels(sensor: Sensor) -> float:
    return 1000 * (sensor.optics or Optics()).focal_length / pitch_of(sensor)


def _efficiency(sensor: Sensor) -> np.ndarray:
    """Electrons per photon, WAVELENGTHS × filters."""
    if sensor.responses is None:
        raise IspError(
            f"sensor '{sensor.name}' has no spectral responses to simulate with. Add `responses`, "
            "or start a profile with `isp sensor new`."
        )
    return sensor.responses.at(WAVELENGTHS).clip(0)


def longest_wavelength(sensor: Sensor) -> float:
    """Where all but 3% of the sensor's response is over."""
    total = np.cumsum(_efficiency(sensor).sum(1))
    return float(WAVELENGTHS[np.searchsorted(total, 0.97 * total[-1])])


@stage
def form_image(radiance: Scene, sensor: Sensor) -> Formed:
    """Take a lit scene through the profile's lens and filters, to electrons per second.

    `rates` is what each filter would collect at every pixel. `sharp` is the separated bands with
    no blur and no vignetting.
    """
    if not radiance.is_lit:
        raise IspError("This scene has no light. Put an `illuminate` node before `form_image`.")
    sensor, optics, shape = with_crosstalk(sensor), sensor.optics or Optics(), radiance.depth.shape
    if sensor.optics is not None and sensor.psf is None:
        sensor = sensor.updated("optics", psf=psf_table(sensor, (shape[0], shape[1])))
    # The camera equation: irradiance = π · radiance / (4 · N²).
    throughput = np.pi / (4 * optics.f_number**2) * (pitch_of(sensor) * 1e-6) ** 2 * STEP
    yields = radiance.spectra[:, :, None] * _efficiency(sensor) * throughput
    sharp = radiance.shares @ yields.sum(1).astype(np.float32)
    is_ideal = sensor.optics is None and sensor.psf is None
    rates = np.maximum(sharp if is_ideal else _blurred(radiance, yields, sensor), 0)
    rates /= cos4_gain(shape[0], shape[1], optics.corner_brightness)[..., None]
    bands = sharp @ np.linalg.pinv(sensor.mixing).T.astype(np.float32)
    return Formed(
        Image(rates, sensor.filters, sensor=sensor), Image(bands, sensor.bands, sensor=sensor)
    )


def _bins(sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
    """Mean wavelengths, and a row for each that marks its samples. Faint bins join a neighbour."""
    response = _efficiency(sensor).sum(1)
    groups = np.arange(len(WAVELENGTHS)) // _BIN
    totals = np.bincount(groups, response)
    kept = totals > totals.max() / 100
    centres = np.bincount(groups, response * WAVELENGTHS)[kept] / totals[kept]
    nearest = np.abs(WAVELENGTHS - centres[:, None]).argmin(0)
    return centres, nearest == np.arange(len(centres))[:, None]


def _kernels(
    sensor: Sensor,
    centres: np.ndarray,
    depth: float,
    place: list[float],
    shape: tuple[int, ...],
    side: int,
) -> np.ndarray:
    if (optics := sensor.optics) is not None:
        field, pitch = field_place(place[0], place[1], shape), pitch_of(sensor)
        return np.array(
            [
                point_spread(optics, pitch, nm, defocus(optics, nm, depth), field, side)
                for nm in centres
            ]
        )
    assert sensor.psf is not None
    ends = np.array([_BAND_ENDS[band] for band in sensor.bands])
    bands = np.where(ends > centres[:, None], ends, 99_999).argmin(1)
    return kernels_at(sensor.psf.field(depth), *place)[bands]


def _blurred(radiance: Scene, yields: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Each pixel takes the blur of its own depth, between a few layers even in dioptres."""
    (centres, members), dioptres, shape = _bins(sensor), 1 / radiance.depth, radiance.depth.shape
    weights = np.einsum("bw,kwf->bfk", members, yields).astype(np.float32)
    count = int(min(np.ceil(np.ptp(dioptres) / 0.25) + 1, _MOST_LAYERS))
    layers = np.linspace(dioptres.min(), dioptres.max(), count)
    if (optics := sensor.optics) is not None:
        worst = max(abs(defocus(optics, nm, 1 / d)) for nm in centres for d in layers)
        side, varies = kernel_side(optics, pitch_of(sensor), worst, 8), optics.varies_over_field
    else:
        assert sensor.psf is not None
        side, varies = max(sensor.psf.kernels.shape[-2:]), max(sensor.psf.kernels.shape[2:4]) > 1

    def work(window: Window) -> np.ndarray:
        height, width = dioptres[window].shape
        around = [
            mirrored(span.start - side + np.arange(fourier.fast_length(length + 2 * side)), whole)
            for span, length, whole in zip(window, (height, width), shape, strict=True)
        ]
        shares = np.ascontiguousarray(np.moveaxis(radiance.shares[np.ix_(*around)], 2, 0))
        frequencies = np.fft.fftfreq(shares.shape[1]), np.fft.rfftfreq(shares.shape[2])
        place = [(s.start + s.stop) / 2 / n for s, n in zip(window, shape, strict=True)]
        kernels = np.stack(
            [_kernels(sensor, centres, 1 / d, place, shape, side) for d in layers], 1
        )
        total: np.ndarray = np.zeros(1, np.complex64)
        for weight, layered in zip(weights, kernels, strict=True):
            light = fourier.spectrum(np.einsum("fk,kyx->fyx", weight, shares))
            total = total + fourier.transfer(layered, *frequencies)[:, None] * light
        planes = fourier.planes_of(total, shares.shape)
        planes = planes[..., side : side + height, side : side + width]
        nearness = [np.interp(dioptres[window], layers, unit) for unit in np.eye(count)]
        return np.einsum("lyx,lfyx->fyx", np.array(nearness, np.float32), planes, order="C")

    tile = max(32, max(shape) // 8) if varies else 704
    return in_tiles(work, shape, (tile, tile), 16)[0]


def psf_table(sensor: Sensor, shape: tuple[int, int]) -> PsfTable:
    """What restoration needs of the optics: each band's kernel, at and around the focus."""
    optics, (centres, members) = sensor.optics or Optics(), _bins(sensor)
    weights = (members @ separated(sensor, WAVELENGTHS).clip(0)).T
    weights /= weights.sum(1, keepdims=True)
    depths = optics.focus * np.array([0.5, 0.7, 1, 1.7, 5])
    worst = max(abs(defocus(optics, nm, depth)) for nm in centres for depth in depths)
    side = kernel_side(optics, pitch_of(sensor), worst, 2)
    cells = 5 if optics.varies_over_field else 1
    kernels = np.empty((1, len(depths), cells, cells, len(weights), side, side), np.float32)
    for depth, row, column in np.ndindex(len(depths), cells, cells):
        place = [(row + 0.5) / cells, (column + 0.5) / cells]
        each = _kernels(sensor, centres, depths[depth], place, shape, side)
        kernels[0, depth, row, column] = np.einsum("bw,wyx->byx", weights, each)
    return PsfTable(kernels, depths, np.array([optics.focus]))
