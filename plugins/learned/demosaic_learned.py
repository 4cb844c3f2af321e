"""The default restoration: physical first estimates, corrected by a small trained network."""

from dataclasses import replace

import numpy as np

from isp import Count, Fraction, Image, Mosaic, Positive, stage
from isp.graph.registry import StageName
from isp.support.auto_parameters import record_used

from ..numerics.bands import apply_matrix
from ..numerics.filters.subband_wiener import subband_wiener, subband_wiener_half_size
from ..numerics.noise.model import ensure_noise_profile
from ..numerics.resample import blur_wide
from ..restore.checks_and_metadata import check_frame_size, make_restored_image, skip_if_demosaiced
from ..restore.demosaic_hqs import MIN_FINAL_STEP_VARIANCE, make_initial_solver_factory, restore
from ..restore.fft_patches import FftPatch, PaddedWindow, solve_in_patches
from ..restore.forward_model import FourierSolver
from ..restore.hqs_data_step import DataStep, make_operator_factory
from ..restore.hqs_schedule import Schedule
from .coarse_scales import denoise_coarse_chroma, remove_bias
from .correction import correct_estimate
from .first_estimate import FirstEstimate, make_first_estimator
from .network_choice import NetworkChoice, choose_network

# A residual is taken for noise while its local mean square is under this multiple of the noise's
# variance. The mean is Gaussian, with this σ in pixels. Both were chosen by trial.
_MAX_RESIDUAL, _RESIDUAL_BLUR = 1.2, 4.0


@stage
@skip_if_demosaiced
def restore_learned(
    mosaic: Mosaic,
    *,
    smoothness: Positive = 1.0,
    denoise: Fraction = 1.0,
    rounds: Count | None = None,
    prior: StageName | None = None,
) -> Image:
    """Demosaic, separate, deblur and denoise, by a physical first estimate and a small network.

    The profile's crosstalk, PSFs and noise give a Wiener estimate, and four rounds of `restore`
    give a second. A U-Net corrects that one, from both and from the raw samples. Where the result
    then misses the samples by more than their noise, a last data step brings it back.

    Weights ship for Bayer and for the 2×2 and 4×4 RGB-IR tiles, in any phase, and a profile's
    `weights` take their place. Other tiles go to `restore`, and the result fades to that of
    `restore` as a frame leaves the range that was trained. The record says which ran, and why.

    smoothness [ratio]: The noise variance assumed, as a multiple of the profile's or the estimated
        one. Higher removes more noise and detail.
    denoise [fraction]: How much of the denoising to keep. Below 1, noise and the faint detail
        removed with it are put back, for a later denoiser.
    rounds [count]: If set, `restore` runs in place of the network, with this many rounds.
    prior [stage]: If set, `restore` runs in place of the network, with this denoising stage, such
        as `bm3d`. Its own settings are given as `prior.KEY`.
    """
    check_frame_size(mosaic)
    mosaic = ensure_noise_profile(mosaic)
    schedule = Schedule.from_mosaic(mosaic, smoothness)
    if rounds is None and prior is None:
        choice = choose_network(mosaic, schedule)
    else:
        choice = NetworkChoice(share=0, reason=f"`{'prior' if prior else 'rounds'}` is set")
    record_used(**choice.describe())
    if choice.share == 1:
        return _restore_with_network(mosaic, schedule, choice, denoise)
    given = {} if rounds is None else {"rounds": rounds}
    classical = restore(mosaic, smoothness=smoothness, denoise=denoise, prior=prior, **given)
    if choice.share == 0:
        return classical
    learned = _restore_with_network(mosaic, schedule, choice, denoise)
    assert classical.noise is not None and learned.noise is not None
    values, noise = (
        old + np.float32(choice.share) * (new - old)
        for old, new in ((classical.values, learned.values), (classical.noise, learned.noise))
    )
    return replace(learned, values=values, noise=noise)


def _restore_with_network(
    mosaic: Mosaic, schedule: Schedule, choice: NetworkChoice, denoise: float
) -> Image:
    estimate, get_solver = make_first_estimator(schedule), make_initial_solver_factory(schedule)
    basis = schedule.compute_basis(schedule.correlation)
    get_final_operators = make_operator_factory(
        max(schedule.step_variance, MIN_FINAL_STEP_VARIANCE), basis
    )

    def solve(padded: FftPatch) -> np.ndarray:
        assert choice.layers is not None and choice.alignment is not None
        first, step = estimate(padded)
        bands = correct_estimate(first, choice.layers, choice.alignment)
        variance = np.square(first.deviation)
        denoise_coarse_chroma(bands, first.gains, variance)
        bands += _fit_excess_residual(step.compute_residual(bands), first, step)
        residual = step.compute_residual(bands)[0]
        remove_bias(bands, residual, first.gains, variance, step.patch.inside)
        rng = np.random.default_rng([span.start for span in padded.window])
        noise_sample = rng.standard_normal(first.samples.shape, np.float32) * first.true_deviation
        noise = _propagate_noise(
            bands,
            first,
            _solve_on_trimmed(get_solver(padded.model), padded, step.patch, noise_sample),
        )
        if denoise < 1:
            final = get_final_operators(padded.model)
            is_usable = final.margin is not None or step.patch.shape == padded.shape
            final_step = step.with_gain(final.gain) if is_usable else step
            bands += np.float32(1 - denoise) * final_step(bands)
            noise += np.float32(1 - denoise) * final_step.response(noise_sample, noise)
        return np.concatenate([bands[:, *step.patch.inside], noise[:, *step.patch.inside]])

    return make_restored_image(mosaic, *solve_in_patches(mosaic, solve, parts=2))


def _fit_excess_residual(residual: np.ndarray, first: FirstEstimate, step: DataStep) -> np.ndarray:
    """The data step's change, for the part of the residual r that noise cannot explain.

    That part is r · max(1 − k·σ² / mean(r²), 0), with a local mean: the discrepancy principle.
    """
    power = blur_wide(np.square(residual[0] / first.deviation), _RESIDUAL_BLUR)
    residual *= 1 - _MAX_RESIDUAL / np.maximum(power, _MAX_RESIDUAL)
    return step.operators.gain(residual)


def _solve_on_trimmed(
    solver: FourierSolver, padded: PaddedWindow, trimmed: PaddedWindow, samples: np.ndarray
) -> np.ndarray:
    """Apply the `padded` patch's solver to `samples` of the `trimmed` one, padded with zeros."""
    top, left = (a.start - b.start for a, b in zip(padded.inside, trimmed.inside, strict=True))
    area = np.s_[top : top + trimmed.shape[0], left : left + trimmed.shape[1]]
    whole = np.zeros(padded.shape, np.float32)
    whole[area] = samples
    return solver(whole)[:, *area]


def _propagate_noise(
    bands: np.ndarray, first: FirstEstimate, linear_noise: np.ndarray
) -> np.ndarray:
    """A sample of the noise that is left in `bands`, from one of the linear estimate's noise.

    A second pass of the network would double the time. A subband Wiener filter stands in for it:
    like the network, it passes noise where `bands` has detail, and only coarse noise elsewhere.
    """
    schedule, variance = first.schedule, np.square(first.deviation)
    basis = schedule.compute_basis(schedule.correlation)
    results = []
    for planes in (bands, bands + linear_noise):
        components = apply_matrix(np.linalg.inv(basis), planes)
        components = subband_wiener(components, variance * np.float32(schedule.last_strength))
        subband_wiener_half_size(components, variance, schedule.half_size_strength)
        results.append(components)
    return apply_matrix(np.hstack([-basis, basis]), *results)
