"""Restore a merged burst: the rounds of `restore`, with a weight for every sample."""

from dataclasses import replace

import numpy as np
from numba import prange

from isp import Count, Fraction, Image, Mosaic, Positive, stage
from isp.model.psf import interpolate_kernels
from isp.model.sizes import check_same_size

from ..learned.demosaic_learned import restore_learned
from ..learned.network_choice import choose_network
from ..numerics import fourier
from ..numerics.bands import apply_matrix
from ..numerics.compiler.jit import kernel, row_index
from ..numerics.resample import blur_wide
from ..restore.checks_and_metadata import make_restored_image
from ..restore.demosaic_hqs import (
    LEVEL_BLUR,
    MIN_FINAL_STEP_VARIANCE,
    HqsSolver,
    make_initial_solver,
    restore,
)
from ..restore.fft_patches import FftPatch, predict_samples, solve_in_patches
from ..restore.hqs_schedule import Schedule
from .accumulation import MergedSamples

# All were chosen by trial; no script refits them.
_ROUNDS = 10  # as in `restore`
_CHEBYSHEV_STEPS = 3  # in each data step, which starts from the last one's solution
# The range of eigenvalues for Chebyshev iteration. None exceeds 1 unless a PSF has negative parts.
# With a lower bound of 0.05 or less, the rounds' momentum amplifies the remainder and they diverge.
_EIGENVALUES = (0.15, 1.05)
# `Schedule` sets the denoiser and the data step by the signal-to-noise ratio of the typical pixel.
# Other pixels follow by these powers of their number of merged frames, so that what only one frame
# shows is restored as a single frame would be.
_FILTER_POWER, _STEP_POWER = 0.45, 0.6
_FRAMES_BLUR = 2.0  # σ in pixels, of the blur of that number
_LEAST_FRAMES = 1e-4  # its lower bound, which keeps divisions finite
# The data step is damped for each extra filter that was measured at a pixel, since unmixing them
# amplifies noise, and for each pixel² of the samples' offset, whose model is only approximate.
# Both add to a sample's variance, in units of the variance that the prior gives it.
_DAMPING_PER_FILTER, _DAMPING_PER_OFFSET = 0.25, 3.0
# Above this multiple of the frame's level, as in a bracket's highlights, aliasing exceeds noise.
# The denoiser's variance and the offsets' damping then grow with the level, the latter by at most
# the second factor.
_HIGHLIGHT_LEVEL, _MOST_HIGHLIGHT_DAMPING = 4.0, 10.0
# Factors on `smoothness` and `denoise` when a guided denoiser follows. The docstring states them.
_GUIDED_SMOOTHNESS, _GUIDED_DENOISE = 0.65, 0.5
# The factor on `smoothness` for the network, whose samples have been averaged over the filters.
_NETWORK_SMOOTHNESS = 0.8


@stage
def restore_merged(
    mosaic: Mosaic,
    samples: MergedSamples,
    flash: Mosaic | None = None,
    *,
    smoothness: Positive = 1.0,
    denoise: Fraction = 1.0,
    rounds: Count = _ROUNDS,
    network: Fraction = 0.0,
) -> Image:
    """Demosaic, separate, deblur and denoise a merged burst, by plug-and-play as `restore` does.

    Seeks the bands h that minimise Σ w·(C K h − m)² + τ R(h), summed over every filter at every
    pixel. m and w are the means and weights of `merge_frames`, K the lens blur, C the crosstalk and
    R the prior. So a colour that hand shake has brought to a pixel is measured there, not
    interpolated. C K h is evaluated at the samples' mean sub-pixel position, by its Taylor series.

    The data step is solved by Chebyshev iteration. The denoiser follows the local weight, so it is
    stronger on a moving object that few frames show. A burst of one frame goes to `restore`.

    If `flash` is connected, a guided denoiser is taken to follow, which separates detail from noise
    better. More of both is then left in: `smoothness` is multiplied by 0.65, and `denoise` by 0.5.

    smoothness [ratio]: The noise variance assumed, and so τ, as a multiple of the merged one.
        Higher removes more noise and detail.
    denoise [fraction]: How much of the denoising to keep. Below 1, noise and the faint detail
        removed with it are put back, for a later denoiser.
    rounds [count]: How many rounds the subband filter is annealed over. Fewer are quicker, and
        leave more aliasing.
    network [fraction]: The share of `restore_learned` in the result, where it has weights. It gets
        the mosaic of the bands after a last data step. That holds less than all the samples do, but
        its errors are others, so a little under half is best. Above 0, one frame goes to it alone.
    """
    check_same_size(mosaic.values.shape, samples.means.shape[1:], "merged burst")
    if flash is not None:
        smoothness, denoise = _GUIDED_SMOOTHNESS * smoothness, _GUIDED_DENOISE * denoise
    if samples.frames == 1:
        if network and rounds == _ROUNDS:
            return restore_learned(mosaic, smoothness=smoothness, denoise=denoise)
        return restore(mosaic, smoothness=smoothness, denoise=denoise, rounds=rounds)
    schedule = Schedule.from_mosaic(mosaic, smoothness)
    basis = schedule.compute_basis(schedule.correlation)
    first = make_initial_solver(schedule)
    network *= choose_network(mosaic, schedule).share if network else 0

    def solve(patch: FftPatch) -> np.ndarray:
        level = blur_wide(patch.samples, LEVEL_BLUR)
        highlights = np.maximum(level / np.float32(_HIGHLIGHT_LEVEL * schedule.level), 1)
        data = _MergedPatch(patch, samples, np.minimum(highlights, _MOST_HIGHLIGHT_DAMPING))
        gain = 1.0 if samples.gain is None else patch.pad(samples.gain)
        local = data.relative_frames ** np.float32(_FILTER_POWER - 1)
        variance = schedule.variance(level, gain) * local * highlights
        step = _WeightedDataStep(data, schedule.step_variance, basis)
        solver = HqsSolver(first(patch)[0], step, basis, variance)
        rng = np.random.default_rng([span.start for span in patch.window])
        draw = rng.standard_normal(data.means.shape, np.float32)
        draw *= np.sqrt(schedule.noise.variance(level, gain) / np.maximum(data.weights, 1e-12))
        bands, noise = solver.run(schedule, rounds, draw)
        parts = [bands, noise]
        if denoise < 1 or network:
            free = _WeightedDataStep(
                data, max(schedule.step_variance, MIN_FINAL_STEP_VARIANCE), basis
            )
            measured = free.response(data.compute_residual(bands))
            parts += [bands + measured] if network else []
        if denoise < 1:
            bands += np.float32(1 - denoise) * measured
            noise += np.float32(1 - denoise) * free.response(draw - data.predict(noise))
        return np.concatenate([part[:, *patch.inside] for part in parts])

    bands, noise, *measured = solve_in_patches(mosaic, solve, parts=3 if network else 2)
    if network:
        values = predict_samples(mosaic, np.moveaxis(measured.pop(), 2, 0))
        resampled = replace(mosaic, values=np.where(mosaic.clipped, mosaic.values, values))
        learned = restore_learned(
            resampled, smoothness=_NETWORK_SMOOTHNESS * smoothness, denoise=denoise
        )
        bands += np.float32(network) * (learned.values - bands)
    return make_restored_image(mosaic, bands, noise)


class _MergedPatch:
    """One padded patch of the merged samples, and the forward model F = C·K of its filter planes.

    `highlights` is the h × w factor on the damping for offsets. `relative_frames` is the number of
    frames merged at each pixel, over that at the median pixel.
    """

    def __init__(self, patch: FftPatch, samples: MergedSamples, highlights: np.ndarray) -> None:
        mosaic, self.shape = patch.mosaic, patch.model.shape
        self.mixing = mosaic.sensor.mixing

        def crop(planes: np.ndarray) -> np.ndarray:
            out = np.zeros((*planes.shape[:-2], *self.shape), planes.dtype)
            out[..., *patch.inside] = planes[..., *patch.window]
            return out

        self.means, self.weights = crop(samples.means), crop(samples.weights)
        self.offsets = crop(samples.offsets)
        # A sample that every frame clipped is a lower bound, with the shortest exposure's weight.
        y, x = np.nonzero(crop(mosaic.clipped))
        down, across = (
            at - inside.start + window.start
            for at, inside, window in zip((y, x), patch.inside, patch.window, strict=True)
        )
        tile = mosaic.tile
        self.clipped = tile[down % tile.shape[0], across % tile.shape[1]], y, x
        ceiling = mosaic.ceiling[down, across]
        gain = 1 if samples.gain is None else samples.gain[down, across]
        self.means[self.clipped] = ceiling
        self.weights[self.clipped] = mosaic.saturation * gain / ceiling
        self.offsets[:, *self.clipped] = 0

        def smooth(plane: np.ndarray, least: float) -> np.ndarray:
            margins = [
                (at.start, n - at.stop) for at, n in zip(patch.inside, self.shape, strict=True)
            ]
            padded = np.pad(plane[patch.inside], margins, "edge")
            return np.maximum(blur_wide(padded, _FRAMES_BLUR), least)

        total, squares = self.weights.sum(0), np.maximum((self.weights**2).sum(0), 1e-20)
        self.relative_frames = smooth(total, _LEAST_FRAMES)
        filters = smooth(total**2 / squares, 1)  # the effective number measured at each pixel
        for_offsets = _DAMPING_PER_OFFSET * highlights * self.offsets[2]
        self.damping = _DAMPING_PER_FILTER * (filters - 1) + for_offsets
        frequencies = np.fft.fftfreq(self.shape[0]), np.fft.rfftfreq(self.shape[1])
        self.otf = fourier.compute_otf(_get_central_psfs(patch), *frequencies)

    def predict(self, bands: np.ndarray) -> np.ndarray:
        """F·h: filters × h × w, from bands × h × w."""
        return self.mix_to_planes(self.mixing, fourier.rfft2(bands) * self.otf)

    def mix_to_planes(self, matrix: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        return fourier.irfft2(_mix_spectra(matrix, spectra), self.shape)

    def compute_residual(self, bands: np.ndarray) -> np.ndarray:
        """m − F·h. A clipped sample counts only if the prediction is below it."""
        residual = _compute_residual(self.means, self.offsets, self.predict(bands))
        residual[self.clipped] = np.maximum(residual[self.clipped], 0)
        return residual


class _WeightedDataStep:
    """The data step of `restore` with weights W: h = z + V·Fᴴ·(W⁻¹ + F·V·Fᴴ)⁻¹·(m − F·z).

    z is the denoised bands, and V the prior covariance of h about z. The system is scaled so that
    its rows sum to 1 (l1-Jacobi). That copes with weights that differ by orders of magnitude, and
    bounds the eigenvalues for Chebyshev iteration. Conjugate gradients do not work here: the
    highlights set their step lengths, which then overshoot in the shadows.
    """

    def __init__(self, data: _MergedPatch, variance: float, basis: np.ndarray) -> None:
        self.data, self.covariance, self.adjoint = data, variance * basis @ basis.T, data.otf.conj()
        power = np.einsum("ayx,byx->ab", data.otf[:, ::4, ::4], self.adjoint[:, ::4, ::4]).real
        blurred = self.covariance * power / data.otf[0, ::4, ::4].size
        # The diagonal of F·V·Fᴴ: the variance that the prior gives a sample of each filter.
        diagonal = np.einsum("fa,ab,fb->f", data.mixing, blurred, data.mixing).astype(np.float32)
        weights = data.weights * data.relative_frames ** np.float32(_STEP_POWER - 1)
        weights /= 1 + data.damping * weights * diagonal[:, None, None]
        identity_part = 1 / (1 + weights * diagonal[:, None, None])
        weights *= identity_part
        row_sums = identity_part + np.abs(self._apply_covariance(weights, np.abs(data.mixing))[0])
        self.identity_part, self.scale = identity_part / row_sums, np.sqrt(weights / row_sums)
        self.last: list[np.ndarray] = []

    def __call__(self, bands: np.ndarray) -> np.ndarray:
        """h − z for the bands z, starting from the last call's solution."""
        self.last = self._iterate(self.data.compute_residual(bands), self.last)
        return self._to_bands(self.last)

    def response(self, residual: np.ndarray) -> np.ndarray:
        """h − z for a given m − F·z, starting from zero."""
        return self._to_bands(self._iterate(residual, []))

    def _to_bands(self, state: list[np.ndarray]) -> np.ndarray:
        return fourier.irfft2(state[1].copy(), self.data.shape)

    def _apply_covariance(
        self, planes: np.ndarray, mixing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """F·V·Fᴴ·planes, and the spectrum of V·Fᴴ·planes."""
        spectra = _mix_spectra(mixing.T, fourier.rfft2(planes))
        spectra *= self.adjoint
        spectra = _mix_spectra(self.covariance, spectra)
        return self.data.mix_to_planes(mixing, spectra * self.data.otf), spectra

    def _iterate(self, residual: np.ndarray, start: list[np.ndarray]) -> list[np.ndarray]:
        """Chebyshev iteration on A·x = residual, from the state `start` if there is one.

        The state is A·x and the spectrum of h − z. x itself is never needed.
        """
        data, right_side = self.data, residual * self.scale
        applied, change = start or (np.zeros_like(right_side), np.zeros_like(data.otf, order="C"))
        remainder, count = right_side - applied, _CHEBYSHEV_STEPS if start else 2 * _CHEBYSHEV_STEPS
        low, high = _EIGENVALUES
        roots = (high + low + (high - low) * np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        for root in roots.astype(np.float32):
            step = remainder / root
            product, spectra = self._apply_covariance(step * self.scale, data.mixing)
            change += spectra
            product *= self.scale
            step *= self.identity_part
            remainder -= product
            remainder -= step
        return [right_side - remainder, change]


def _mix_spectra(matrix: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Apply a real matrix along the first axis of complex spectra."""
    return apply_matrix(matrix, np.ascontiguousarray(spectra).view(np.float32)).view(np.complex64)


def _get_central_psfs(patch: FftPatch) -> np.ndarray:
    """Each band's PSF at the middle of the patch."""
    sensor, region = patch.mosaic.sensor, patch.mosaic.region
    if sensor.psf is None:
        return np.ones((len(sensor.bands), 1, 1), np.float32)
    middle = np.array([(span.start + span.stop) / 2 for span in patch.window])
    return interpolate_kernels(
        sensor.psf.field(), *((middle + (region.y, region.x)) / region.whole_shape)
    )


@kernel
def _compute_residual(means: np.ndarray, offsets: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """means − (u + d·∇u + ¼·|d|²·∇²u), for the `predicted` planes u and the samples' offsets d.

    The arrays have the shapes of `MergedSamples`. A border of two pixels is left at 0.
    """
    out, (filters, height, width) = np.zeros_like(means), means.shape
    near, far, quarter = np.float32(0.8), np.float32(0.15), np.float32(0.25)
    for index in prange(2, height - 2):
        y = row_index(index)
        for f in range(filters):
            u = predicted[f]
            for x in range(2, width - 2):
                # Five-point derivatives are accurate to higher frequencies than three-point ones.
                dy = near * (u[y + 1, x] - u[y - 1, x]) - far * (u[y + 2, x] - u[y - 2, x])
                dx = near * (u[y, x + 1] - u[y, x - 1]) - far * (u[y, x + 2] - u[y, x - 2])
                around = u[y + 1, x] + u[y - 1, x] + u[y, x + 1] + u[y, x - 1]
                curvature = quarter * around - u[y, x]
                linear = offsets[0, f, y, x] * dy + offsets[1, f, y, x] * dx
                out[f, y, x] = means[f, y, x] - u[y, x] - linear - offsets[2, f, y, x] * curvature
    return out
