"""The classical demosaicing and restoration: plug-and-play half-quadratic splitting (HQS).

Data steps (`hqs_data_step`) alternate with a denoiser whose strength falls from round to round
(`hqs_schedule`). The denoiser is a subband Wiener filter followed by non-local Bayes (both in
`numerics.filters`), or any stage (`hqs_plugin_prior`).
"""

import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np

from isp import Count, Fraction, Image, Mosaic, Positive, stage, track
from isp.graph.registry import StageName

from ..numerics.bands import apply_matrix
from ..numerics.filters.block_matching import match_patches
from ..numerics.filters.non_local_bayes import nl_bayes
from ..numerics.filters.subband_wiener import subband_wiener, subband_wiener_half_size
from ..numerics.noise.model import ensure_noise_profile
from ..numerics.resample import blur_wide
from .checks_and_metadata import check_frame_size, make_restored_image, skip_if_demosaiced
from .fft_patches import FftPatch, solve_in_patches
from .forward_model import ForwardModel, FourierSolver
from .hqs_data_step import DataStep, make_operator_factory
from .hqs_plugin_prior import Denoiser, check_prior, wrap_prior
from .hqs_schedule import Schedule

# `benchmarks/refit.py restore` refits these constants, except where a comment says otherwise.

# The correlation assumed between R, G and B in the initial solve.
_INITIAL_CORRELATION = 0.75
# Momentum: the fraction of a round's change that is added again before the next data step. It saves
# rounds, but too much makes edges overshoot.
_MOMENTUM = 0.85
_NL_BAYES_MOMENTUM = 1.0
_PRIOR_MOMENTUM = 0.6  # with a plug-in prior; chosen by trial
# How many of the last subband rounds also filter at half size; chosen by trial.
_HALF_SIZE_ROUNDS = 2
# Non-local Bayes: a patch's side, the grid's step and the search radius in pixels, and the number
# of patches in a group. Chosen by trial, to balance noise against time.
_PATCH_SIDE, _STRIDE, _SEARCH_RADIUS, _GROUP_SIZE = 4, 6, 7, 20
# The weight, in patches, with which the previous round's result is averaged in. The grid's step
# exceeds a patch's side, so this fills the pixels that no group covers.
_PREVIOUS_WEIGHT = 0.65
# The fraction of a group's mean that the last round takes from the data and not from the pilot. The
# data has faint shading that the pilot lost, but also blotches of noise.
_MEAN_SHARE = 0.75
# With `denoise` below 1, a final data step puts back what the sensor measured. At this prior
# variance, over the noise's, it returns nearly all of it, noise included; chosen by trial.
MIN_FINAL_STEP_VARIANCE = 10.0
# Every round sees the same sensor noise, so the result holds about this many times the noise that
# one round lets through; chosen by trial. It scales `Image.noise` and does not change the bands.
_NOISE_BUILD_UP = 2.0
# The standard deviation, in pixels, of the blur that estimates the signal level for shot noise.
LEVEL_BLUR = 5.2


@stage
@skip_if_demosaiced
def restore(
    mosaic: Mosaic,
    *,
    smoothness: Positive = 1.0,
    denoise: Fraction = 1.0,
    rounds: Count = 10,
    prior: StageName | None = None,
) -> Image:
    """Demosaic, separate, deblur and denoise any CFA, by plug-and-play half-quadratic splitting.

    Seeks the bands h that minimise ‖S C K h − j‖² + τ R(h). j is the mosaic, K the lens blur, C the
    crosstalk, S the CFA's sampling and R the prior. Half-quadratic splitting (Geman and Yang 1995)
    alternates a data step, h = argmin ‖S C K h − j‖² + μ ‖h − z‖², with a prior step from h to z.
    In plug-and-play (Venkatakrishnan et al. 2013) that step is a denoiser, and R is only implied.

    The model and the data step are those of Tang et al. 2015. This project adds the data step's
    form as FIR filters, a schedule that follows the noise, momentum, and the default denoiser: a
    Wiener filter across bands on DCT subbands, then three rounds of non-local Bayes (Lebrun et al.
    2013).

    smoothness [ratio]: The noise variance assumed, and so τ, as a multiple of the profile's or the
        estimated one. Higher removes more noise and detail.
    denoise [fraction]: How much of the denoising to keep. Below 1, noise and the faint detail
        removed with it are put back, for a later denoiser.
    rounds [count]: The number of rounds of the subband filter, or of `prior`. Fewer are quicker,
        and leave more aliasing. In a noisy frame the subband filter runs up to a fifth fewer.
    prior [stage]: A denoising stage from Image to Image, such as `bm3d`, to use in place of the
        default denoiser. It gets linear bands, whose `noise` shows how much to remove. Its own
        settings are given as `prior.KEY`.
    """
    check_frame_size(mosaic)
    if prior is not None:
        check_prior(prior)
    mosaic = ensure_noise_profile(mosaic)
    schedule = Schedule.from_mosaic(mosaic, smoothness)
    basis = schedule.compute_basis(schedule.correlation)
    warned: set[str] = set()

    solve_initial = make_initial_solver(schedule)
    get_operators = get_final_operators = make_operator_factory(schedule.step_variance, basis)
    if denoise < 1 and schedule.step_variance < MIN_FINAL_STEP_VARIANCE:
        get_final_operators = make_operator_factory(MIN_FINAL_STEP_VARIANCE, basis)

    def solve(padded: FftPatch) -> np.ndarray:
        operators, final = get_operators(padded.model), get_final_operators(padded.model)
        if final.margin is None:  # the final step uses the FFT, so the patch must not be trimmed
            operators = operators._replace(margin=None)
        step = DataStep(padded, operators, *solve_initial(padded))
        patch = step.patch
        level = blur_wide(patch.samples, LEVEL_BLUR)
        gain = 1.0 if mosaic.gain is None else patch.pad(mosaic.gain)
        scale = 1.0 if mosaic.variance_scale is None else patch.pad(mosaic.variance_scale)
        solver = HqsSolver(step.start, step, basis, scale * schedule.variance(level, gain))
        rng = np.random.default_rng([span.start for span in patch.window])
        noise_sample = rng.standard_normal(level.shape, np.float32)
        noise_sample *= np.sqrt(scale * schedule.noise.variance(level, gain))
        if prior is None:
            bands, noise = solver.run(schedule, rounds, noise_sample)
        else:
            deviation = schedule.band_scales[:, None, None] * np.sqrt(solver.variance)
            denoiser = wrap_prior(prior, mosaic.sensor, deviation, rng, warned)
            strengths = schedule.list_prior_strengths(rounds)
            bands, noise = solver.run_with_prior(denoiser, strengths, noise_sample)
        if denoise < 1:
            final_step = step.with_gain(final.gain)
            bands += np.float32(1 - denoise) * final_step(bands)
            noise += np.float32(1 - denoise) * final_step.response(noise_sample, noise)
        return np.concatenate([bands[:, *patch.inside], noise[:, *patch.inside]])

    return make_restored_image(mosaic, *solve_in_patches(mosaic, solve, parts=2))


def make_initial_solver(schedule: Schedule) -> Callable[[FftPatch], tuple[np.ndarray, np.ndarray]]:
    """A function that gives a patch's starting bands h, under a gradient prior, and j − F·h."""
    get_solver = make_initial_solver_factory(schedule)
    return lambda patch: get_solver(patch.model).solve_with_residual(patch.samples)


def make_initial_solver_factory(schedule: Schedule) -> Callable[[ForwardModel], FourierSolver]:
    """A function that gives the Fourier solver under that prior, and caches it for each model."""

    @functools.lru_cache(maxsize=4)
    def get_solver(model: ForwardModel) -> FourierSolver:
        gradients = schedule.initial_gradients / model.compute_gradient_power()
        return FourierSolver(model, gradients, schedule.compute_basis(_INITIAL_CORRELATION))

    return get_solver


class SupportsDataStep(Protocol):
    """What `HqsSolver` needs of a data step.

    A call gives the correction h − z for the bands z. `response` gives the bands that the step
    would make of a sample of sensor noise alone.
    """

    def __call__(self, bands: np.ndarray, /) -> np.ndarray: ...

    def response(self, noise_sample: np.ndarray, /) -> np.ndarray: ...


class HqsSolver:
    """Half-quadratic splitting on one patch, starting from bands × H × W.

    The built-in denoisers work on decorrelated components, where bands = basis · components.
    `variance` is the sensor noise's, H × W. `measured` is h, the components after the last data
    step, and `filtered` is z, the components after the last denoising.
    """

    def __init__(
        self, bands: np.ndarray, step: SupportsDataStep, basis: np.ndarray, variance: np.ndarray
    ) -> None:
        self.step, self.variance = step, variance
        self.basis, self.to_components = basis, np.linalg.inv(basis)
        self.measured = apply_matrix(self.to_components, bands)
        self.filtered: np.ndarray | None = None

    def run(self, schedule: Schedule, rounds: int, noise_sample: np.ndarray) -> list[np.ndarray]:
        """Restore with the built-in denoisers. Returns the bands, and a sample of their noise.

        `noise_sample` is one random sample of the sensor's noise. The noise that is returned is the
        change that it causes in the second non-local Bayes round.
        """
        strengths = list(schedule.list_subband_strengths(rounds))
        for done, strength in enumerate(track(strengths), 1):
            remaining = len(strengths) - done
            components = subband_wiener(self.measured, self.variance * strength)
            if remaining < _HALF_SIZE_ROUNDS:
                subband_wiener_half_size(components, self.variance, schedule.half_size_strength)
            self.take_data_step(components, _MOMENTUM if remaining else _NL_BAYES_MOMENTUM)

        # Each round matches patches on a grid of its own. Reused groups would keep their errors.
        variance = self.variance * schedule.nl_bayes_strength
        for offset in (0, _STRIDE // 3):
            measured, earlier, groups = self.measured, components, self._match_patches(offset)
            components = _apply_nl_bayes(measured, measured, groups, variance, earlier)
            self.take_data_step(components, _NL_BAYES_MOMENTUM)

        to_components = self.to_components * _NOISE_BUILD_UP
        measured += apply_matrix(to_components, self.step.response(noise_sample))
        noise = _apply_nl_bayes(measured, measured, groups, variance, earlier) - components

        groups = self._match_patches(2 * _STRIDE // 3)
        variance = self.variance * schedule.last_strength
        components = _apply_nl_bayes(self.measured, components, groups, variance, components)
        return [apply_matrix(self.basis, planes, out=planes) for planes in (components, noise)]

    def run_with_prior(
        self, denoise: Denoiser, strengths: np.ndarray, noise_sample: np.ndarray
    ) -> list[np.ndarray]:
        """The same as `run`, with a plug-in denoiser at each of the `strengths` in turn."""
        for strength in track(list(strengths[:-1])):
            bands = denoise(apply_matrix(self.basis, self.measured), strength)
            self.take_data_step(apply_matrix(self.to_components, bands), _PRIOR_MOMENTUM)
        measured = apply_matrix(self.basis, self.measured)
        bands = denoise(measured, strengths[-1])
        disturbed = measured + np.float32(_NOISE_BUILD_UP) * self.step.response(noise_sample)
        return [bands, denoise(disturbed, strengths[-1]) - bands]

    def _match_patches(self, offset: int) -> np.ndarray:
        return match_patches(
            self.measured, _PATCH_SIDE, _STRIDE, _SEARCH_RADIUS, _GROUP_SIZE, offset
        )

    def take_data_step(self, components: np.ndarray, momentum: float) -> None:
        """Extrapolate from the last two denoised results, and take a data step from there."""
        previous = components if self.filtered is None else self.filtered
        self.filtered = components
        extrapolation = np.hstack([(1 + momentum) * self.basis, -momentum * self.basis])
        bands = apply_matrix(extrapolation, components, previous, minimum=0)  # no negative light
        sum_to_components = np.tile(self.to_components, 2)
        self.measured = apply_matrix(sum_to_components, bands, self.step(bands), out=bands)


def _apply_nl_bayes(
    data: np.ndarray, pilot: np.ndarray, groups: np.ndarray, noise: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    return nl_bayes(
        data, pilot, groups, _PATCH_SIDE, noise, None, _MEAN_SHARE, earlier, _PREVIOUS_WEIGHT
    )
