"""PSFs from captures of the target, and one aberration model for all bands (Tang et al. 2015)."""

from pathlib import Path

import numpy as np
from isp.plugins.colour.separation import separated
from isp.plugins.read.defects import correct_defects
from isp.plugins.read.shading import correct_shading
from isp.plugins.simulate.lens import pitch_of
from isp.plugins.simulate.wavefront import field_place, point_spread
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, optimize, signal

from isp import IspError, Mosaic, Sensor, track
from isp.files.profile_files import psf_bytes
from isp.optics import Optics
from isp.psf import PsfTable
from isp.values import WAVELENGTHS

from .plots import plot_kernels
from .target import sharp_target
from .update import Calibration, new_figure

_ABERRATIONS = ("spherical", "coma", "astigmatism", "field_curvature")
_USUAL_WAVELENGTHS = {"R": 610.0, "G": 540.0, "B": 460.0, "I": 850.0, "Y": 550.0}
_MOST_SAMPLES = 12_000
# The target has little detail near the highest frequency, so the fit counts that less.
_FIT_BLUR = 0.6


def from_targets(
    captures: dict[float, tuple[Path, Mosaic]], grid: int, side: int, table: str, use_model: bool
) -> Calibration:
    """`captures` are by depth in metres; kernels are `side` wide, on a `grid` × `grid` field."""
    depths, first = np.array(sorted(captures)), next(iter(captures.values()))[1]
    results = [measure_kernels(*captures[depth], grid, side) for depth in track(depths)]
    measured, misfit = np.array([r[0] for r in results]), max(r[1] for r in results)
    modelled, optics, defocus = fit_model(measured, first.sensor, first.values.shape)
    apart = np.linalg.norm(_softened(modelled - measured)) / np.linalg.norm(_softened(measured))
    bands = first.sensor.bands
    report = [f"Residual: the kernels leave {misfit:.1%} of the target's contrast unexplained"]
    report.append(f"Residual: the model is {apart:.1%} from the measured kernels")
    report.append(", ".join(f"{key} {getattr(optics, key):.2f} µm" for key in _ABERRATIONS))
    for depth, row in zip(depths, defocus, strict=True):
        each = ", ".join(f"{band} {value:.2f}" for band, value in zip(bands, row, strict=True))
        report.append(f"Defocus at {depth:g} m, µm of wavefront: {each}")
    figure, axes = new_figure(1, 2)
    places = [(d, cell) for d in range(len(depths)) for cell in sorted({grid // 2, 0})][:6]
    names = [
        f"{depths[d]:g} m, {'centre' if cell == grid // 2 else 'corner'}" for d, cell in places
    ]
    for panel, title, kernels in zip(
        axes, ("Measured", "Model"), (measured, modelled), strict=True
    ):
        plot_kernels(panel, np.array([kernels[d, c, c] for d, c in places]), bands, names)
        panel.set_title(title)
    chosen = PsfTable((modelled if use_model else measured)[None].astype("f4"), depths, np.ones(1))
    content = psf_bytes(chosen, measured=measured.astype(np.float32), defocus=defocus)
    return Calibration({"psf": {"table": table}}, report, figure, {table: content})


def measure_kernels(path: Path, frame: Mosaic, grid: int, side: int) -> tuple[np.ndarray, float]:
    """Kernels[row, column, band, y, x] by least squares (Joshi et al. 2008), and the worst misfit.

    The ink is black in every band, so each filter sees the known target through one kernel, and
    undoing the crosstalk on those kernels gives the bands'.
    """
    frame = correct_shading(correct_defects(frame))
    target, filters, (height, width) = (
        sharp_target(frame, path),
        frame.filter_map,
        frame.values.shape,
    )
    around = sliding_window_view(np.pad(target, side // 2, constant_values=np.nan), (side, side))
    usable = ndimage.minimum_filter(np.isfinite(target), side, mode="constant") & ~frame.clipped
    cells = (np.arange(height)[:, None] * grid // height) * grid + np.arange(width) * grid // width
    kernels, worst = np.empty((grid**2, len(frame.sensor.filters), side, side)), 0.0
    for cell, index in np.ndindex(kernels.shape[:2]):
        y, x = np.nonzero(usable & (cells == cell) & (filters == index))
        if len(y) < 3 * side**2:
            raise IspError(
                f"{path}: too little of the target lies unclipped in one cell of the field. Fill "
                "the frame, or lower --grid or --size."
            )
        y, x = (place[:: len(y) // _MOST_SAMPLES + 1] for place in (y, x))
        design, seen = around[y, x][:, ::-1, ::-1].reshape(len(y), -1), frame.values[y, x]
        design, seen = design - design.mean(0), seen - seen.mean(dtype=float)
        kernel = np.linalg.solve(
            design.T @ design + 1e-4 * len(y) * np.eye(side**2), design.T @ seen
        )
        worst = max(worst, float((design @ kernel - seen).std() / seen.std()))
        kernels[cell, index] = kernel.reshape(side, side)
    bands = np.einsum("bf,cfyx->cbyx", np.linalg.pinv(frame.sensor.mixing), kernels)
    sums = bands.sum((2, 3), keepdims=True)
    if worst > 0.6 or sums.min() < 0.03 * sums.max():
        raise IspError(
            f"{path}: the target does not explain this capture in every band. Hold it upright, "
            "light it with infrared too, and print it with carbon ink; or raise --size."
        )
    centred = np.array([_centred(cell) for cell in bands / sums])
    return centred.reshape(grid, grid, *centred.shape[1:]), worst


def _centred(kernels: np.ndarray) -> np.ndarray:
    """Remove the shift that the bands share: that is distortion, or an error in finding the discs."""
    total = kernels.mean(0)
    core = total * signal.convolve2d(total > total.max() / 20, np.ones((3, 3)), "same").clip(0, 1)
    shift = np.array(ndimage.center_of_mass(core)) - len(total) // 2
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(kernels), (0, *-shift))).real


def _softened(kernels: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(kernels, _FIT_BLUR, axes=(-2, -1))


def fit_model(
    measured: np.ndarray, sensor: Sensor, shape: tuple[int, ...]
) -> tuple[np.ndarray, Optics, np.ndarray]:
    """The model's kernels, its shared aberrations, and defocus[depth, band]."""
    depths, grid, _, bands, side, _ = measured.shape
    lens, pitch = Optics(f_number=(sensor.optics or Optics()).f_number), pitch_of(sensor)
    nm = np.array([_USUAL_WAVELENGTHS[band] for band in sensor.bands])
    if sensor.responses is not None:
        weights = separated(sensor, WAVELENGTHS).clip(0)
        nm = WAVELENGTHS @ weights / weights.sum(0)
    middles = (np.arange(grid) + 0.5) / grid

    def model(unknowns: np.ndarray) -> tuple[np.ndarray, Optics, np.ndarray]:
        optics = lens.model_copy(update=dict(zip(_ABERRATIONS, unknowns[:4].tolist(), strict=True)))
        defocus, kernels = unknowns[4:].reshape(depths, bands), np.empty_like(measured)
        for at in np.ndindex(measured.shape[:4]):
            field = field_place(middles[at[1]], middles[at[2]], shape)
            kernels[at] = point_spread(optics, pitch, nm[at[3]], defocus[at[0], at[3]], field, side)
        return kernels, optics, defocus

    trials = np.linspace(0.02, 1, 25) * side * pitch / (8 * lens.f_number)
    start = np.empty((depths, bands))
    for depth, band in np.ndindex(start.shape):
        tried = np.array(
            [point_spread(lens, pitch, nm[band], d, np.zeros(2), side) for d in trials]
        )
        errors = _softened(tried - measured[depth, grid // 2, grid // 2, band]) ** 2
        start[depth, band] = trials[errors.sum((1, 2)).argmin()]
    # A kernel depends on the shared aberrations and on one defocus, which makes the Jacobian cheap.
    owner = np.broadcast_to(
        np.arange(start.size).reshape(depths, 1, 1, bands, 1, 1), measured.shape
    )

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        return _softened(model(unknowns)[0] - measured).ravel()

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        here, steps = misfit(unknowns), np.eye(5, len(unknowns))
        steps[4, 4:] = 1
        slopes = np.transpose([(misfit(unknowns + 0.004 * step) - here) / 0.004 for step in steps])
        return np.hstack(
            [slopes[:, :4], slopes[:, 4:] * (owner.reshape(-1, 1) == range(start.size))]
        )

    def fit(unknowns: np.ndarray) -> optimize.OptimizeResult:
        return optimize.least_squares(misfit, unknowns, jacobian, ftol=1e-3, max_nfev=15)

    # Defocus has a sign only beside other aberrations, so both are tried for the colours.
    signs = np.where(np.array(sensor.bands) == "I", 1, -1)
    fits = [fit(np.r_[0.02, 0.02, 0.02, 0.02, (s * start).ravel()]) for s in track((1, signs))]
    return model(min(fits, key=lambda result: result.cost).x)
