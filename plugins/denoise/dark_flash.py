"""Dark-flash denoising: guided denoising of the raw samples, whose noise is white and known.

The noise of a restored picture peaks at the CFA's frequencies, where a small patch cannot tell it
from stripes in the scene. So this goes back to the raw samples. It fuses them with the guide over
all scales, and then runs one more round of `restore`, with the guide as one more band.
"""

import numpy as np

from isp import Image, Mosaic, warn
from isp.support.auto_parameters import record_used

from ..learned.guided_correction import blend_guided_network
from ..numerics.bands import apply_matrix
from ..numerics.filters.block_matching import match_patches
from ..numerics.filters.non_local_bayes import nl_bayes
from ..numerics.filters.pyramid import build_gaussian_pyramid, pyr_up
from ..numerics.noise.model import ensure_noise_profile
from ..numerics.tiling import Window, process_in_tiles
from ..registration.flash_match import FlashMatcher, build_guide_pyramid
from ..restore.fft_patches import FftPatch, predict_samples, solve_in_patches
from ..restore.hqs_data_step import DataStep, make_operator_factory
from ..restore.hqs_schedule import Schedule
from .pyramid_fusion import fuse_with_guide

# These constants were chosen by trial on simulated dim frames.

# Non-local Bayes: the patch side, the step between reference patches and the search radius, all in
# pixels; and the patches in a group.
_SIDE, _STRIDE, _SEARCH_RADIUS, _GROUP_SIZE = 4, 5, 11, 28
# The fused frame's weight in the aggregation, in patches. It fills pixels that no group covers.
_FUSED_WEIGHT = 0.5
# The square root of the guide counts as one more band, with this signal-to-noise ratio (SNR).
_GUIDE_SNR = 20.0
# Two SNRs of the frame, and at each the filter's strength over that of `restore`'s last round.
_STRENGTH_BY_SNR = ((4.0, 17.0), (0.5, 1.3))
# The share of a group's mean that is taken from the data. The rest is the pilot's.
_MEAN_SHARE = 0.5
# The input image has other errors than our result, so this share of it is averaged in: without a
# guide, and with one. The shares are halved at the SNR `_RESTORED_HALF_SNR`, as it gets blotchy.
_RESTORED_SHARES, _RESTORED_HALF_SNR = (0.6, 0.2), 2.5
# Below this probability that the flash frame matches, the user is warned.
_MISMATCH_PROBABILITY = 0.01
# Pixels. The fusion of a large frame runs in tiles, to bound the memory.
_TILE, _OVERLAP = 1024, 64


def denoise_raw_samples(
    image: Image,
    mosaic: Mosaic,
    guide_plane: np.ndarray | None,
    shadow_mask: np.ndarray | None,
    strength: float,
    network: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the denoised bands and the scale map, both H × W × bands.

    `image` was restored from `mosaic`. `guide_plane` is the linear guide, H × W, and is not used
    where `shadow_mask` is 1. `strength` multiplies the noise's standard deviation.
    `network` is the share of `blend_guided_network`, for a guide that matches.
    """
    mosaic = ensure_noise_profile(mosaic)
    brightness = FlashMatcher(mosaic)
    guide = build_guide_pyramid(np.ones_like(mosaic.values) if guide_plane is None else guide_plane)
    match_probability = (
        np.zeros((1, 1), np.float32)
        if guide_plane is None
        else _check_flash_match(brightness, guide)
    )
    if shadow_mask is not None:
        match_probability = pyr_up(match_probability, shadow_mask) * (1 - shadow_mask)
    variances = [level * np.float32(strength**2) for level in brightness.variances]
    del brightness
    restored = np.moveaxis(image.values, 2, 0).copy()
    fused, slope = _fuse_in_tiles(
        *_add_residual(mosaic, restored), variances, restored, guide, match_probability
    )
    del restored
    schedule, mean_match = (
        Schedule.from_mosaic(mosaic, strength**2),
        float(match_probability.mean()),
    )
    snr = schedule.level / np.sqrt(variances[-1].item())
    variance = variances[0] * np.float32(schedule.last_strength * np.interp(snr, *_STRENGTH_BY_SNR))
    guide_band = np.sqrt(guide[0] * variance.mean()) * np.float32(_GUIDE_SNR * mean_match)
    values = _refine_nl_bayes(mosaic, schedule, fused, guide_band, variance)
    share = np.interp(mean_match, (0, 1), _RESTORED_SHARES) / (1 + (_RESTORED_HALF_SNR / snr) ** 2)
    values += np.float32(share) * (image.values - values)
    if guide_plane is not None and network * mean_match > _MISMATCH_PROBABILITY:
        blend_guided_network(values, mosaic, guide_plane, network * mean_match, strength**2)
    guide_mean = 0.0 if guide_plane is None else np.maximum(guide_plane, 0).mean()
    return values, values * (slope / guide[0] * np.float32(1 / guide_mean if guide_mean else 0))[
        ..., None
    ]


def _fuse_in_tiles(
    measured: np.ndarray,
    covariance: np.ndarray,
    variances: list[np.ndarray],
    restored: np.ndarray,
    guide: list[np.ndarray],
    match_probability: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Run `fuse_with_guide`, in tiles if the frame is large: it holds about forty planes."""
    if guide[0].size <= 4 * _TILE**2:
        return fuse_with_guide(measured, covariance, variances, restored, guide, match_probability)
    match_probability = pyr_up(match_probability, guide[0])

    def fuse_tile(window: Window) -> np.ndarray:
        own, pilot = (planes[:, *window].copy() for planes in (measured, restored))
        noise, guide_tile = (
            build_gaussian_pyramid(levels[0][window]) for levels in (variances, guide)
        )
        fused, slope = fuse_with_guide(
            own, covariance, noise, pilot, guide_tile, match_probability[window].copy()
        )
        return np.concatenate([fused, slope[None]])

    planes = np.moveaxis(
        process_in_tiles(fuse_tile, guide[0].shape, (_TILE, _TILE), _OVERLAP)[0], 2, 0
    )
    return planes[:-1], planes[-1]


def _check_flash_match(brightness: FlashMatcher, guide: list[np.ndarray]) -> np.ndarray:
    """Return a map of the probability that the flash frame matches, and warn if it does not."""
    match = brightness.match(guide)
    record_used(flash_trust=round(match.probability, 3), flash_evidence=round(match.evidence, 1))
    if match.probability < _MISMATCH_PROBABILITY:
        warn(
            "The flash frame does not match the frame: their details are unrelated, so it was "
            "hardly used. Check that it shows the same view, the same way up, and that the camera "
            "moved no more than a few pixels."
        )
    return match.local * np.float32(match.probability)


def _add_residual(mosaic: Mosaic, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add the data residual to `bands`, so that they have the raw samples' white noise again.

    Each sample's residual j − F·h is shared among the bands by least squares over the CFA tile.
    Returns bands × H × W, and the noise covariance between the bands for samples of unit variance.
    """
    residual = np.where(mosaic.clipped, 0, mosaic.values - predict_samples(mosaic, bands))
    mixing = mosaic.sensor.mixing
    rows = mixing[mosaic.tile.ravel()].astype(float)
    # The ridge keeps it finite when the filters cannot tell two bands apart.
    covariance = np.linalg.inv(rows.T @ rows / len(rows) + 1e-4 * np.eye(len(bands)))
    shares = (covariance @ mixing.T).astype(np.float32)
    return bands + shares[:, mosaic.filter_map] * residual, covariance


def _refine_nl_bayes(
    mosaic: Mosaic, schedule: Schedule, fused: np.ndarray, guide: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Take a data step from the `fused` bands, then run non-local Bayes with them as the pilot.

    `fused` is bands × H × W; `guide` and the noise `variance` are H × W. Returns H × W × bands.
    """
    basis = schedule.compute_basis(schedule.correlation)
    to_components, operators = (
        np.linalg.inv(basis),
        make_operator_factory(schedule.step_variance, basis),
    )

    def refine_patch(padded: FftPatch) -> np.ndarray:
        bands = np.stack([padded.pad(band) for band in fused])
        residual = padded.samples - padded.model(bands)
        step = DataStep(padded, operators(padded.model), bands, residual)
        patch, guide_band = step.patch, step.patch.pad(guide)[None]
        pilot, data = (
            np.concatenate([apply_matrix(to_components, planes), guide_band])
            for planes in (step.start, step.start + step(step.start))
        )
        groups, noise = (
            match_patches(pilot, _SIDE, _STRIDE, _SEARCH_RADIUS, _GROUP_SIZE),
            patch.pad(variance),
        )
        components = nl_bayes(
            data, pilot, groups, _SIDE, noise, None, _MEAN_SHARE, pilot, _FUSED_WEIGHT
        )
        return apply_matrix(basis, components[:-1])[:, *patch.inside]

    return solve_in_patches(mosaic, refine_patch)[0]
