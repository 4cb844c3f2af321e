"""The default guided denoiser: BM3D on the residual from a guide, then non-local Bayes."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from isp import Fraction, Image, Mosaic, Positive, stage
from isp.model.sizes import check_same_size

from ..numerics.block_means import average_blocks
from ..numerics.filters.block_matching import match_patches
from ..numerics.filters.non_local_bayes import nl_bayes
from ..numerics.noise.power_spectrum import ImageNoise, NoisyPlanes, pad_to_patch_size
from ..numerics.perceptual import Denoised, match_guide_encoding
from ..numerics.resample import fill_holes, upsample_bilinear
from ..numerics.tiling import Window, process_in_tiles
from ..registration.orientation_correlation import estimate_offsets
from ..registration.warping import warp_cubic
from .bm3d import OVERLAP, TILE, run_bm3d_passes
from .dark_flash import denoise_raw_samples

# The non-local Bayes pass: the patch side and the search radius in pixels, and the patches in a
# group. Chosen by trial.
_SIDE, _SEARCH_RADIUS, _GROUP_SIZE = 5, 18, 48
# The following are ratios, chosen by trial; `benchmarks/refit.py denoise` refits them.
# The guide's weight beside the image: in the first block matching, and in non-local Bayes.
_MATCHING_GUIDE_WEIGHT = 0.7
_BAYES_GUIDE_WEIGHT = 4.0
# A guide that explains this share of the variance of the image's detail gets its full weight.
_FULL_WEIGHT_SHARE = 0.3
# The share of the noise variance that non-local Bayes assumes.
_BAYES_STRENGTH = 0.9
# White noise added to the measured covariance, as a share of the variance. It keeps the covariance
# invertible at frequencies where no noise was measured.
_WHITE_FLOOR = 0.02


@stage
def denoise(
    image: Image,
    guide: Image | None = None,
    shadow: Image | None = None,
    mosaic: Mosaic | None = None,
    *,
    strength: Positive = 1.0,
    sigma: Positive | None = None,
    network: Fraction = 0.0,
) -> Denoised:
    """Denoise with the help of a `guide`, falling back to BM3D where the guide is unrelated.

    First come both passes of BM3D (Dabov et al. 2007) on y − s·g, where y is the image's detail, g
    the guide's, and s a signed local scale as in Yan et al. 2013. Then non-local Bayes (Lebrun et
    al. 2013) filters groups of image and guide patches together: x = m + C (C + N)⁻¹ (y − m), with
    m and C the group's mean and covariance in BM3D's result, and N the noise's covariance.

    The combination is ours, as is the test that sets s to 0 where the guide explains no more than
    chance. The output `scale` is s. Where `shadow` is 1, the guide is not used.

    Given the RGB-IR `mosaic` that `image` was restored from, it works on the raw samples instead,
    over all scales. Each level of a Laplacian pyramid is predicted from the guide's by Bayesian
    regression, and the rest is Wiener-filtered. The data step of `restore` and non-local Bayes
    follow. A guide that does not match the samples is dropped, with a warning.

    strength [ratio]: A multiple of the noise's standard deviation. Higher removes more noise and
        detail.
    sigma [image values]: The standard deviation of white noise, such as 0.1 for 25 of 255. Without
        it, the noise is the one that the restoration reported, or an estimate that follows
        brightness and correlation. With it, `mosaic` is not used.
    network [fraction]: With a `mosaic` and a `guide`, the network of `restore_learned` corrects the
        result by the guide once more. This is the share of that correction. About 0.3 is best.
    """
    # The image's own IR band has the image's noise, so it is no use as a separate guide.
    # Non-local Bayes filters it jointly with the colours in any case.
    guide_plane = shadow_mask = None
    if guide is not None and not _is_own_band(guide, image):
        check_same_size(image.values.shape, guide.values.shape, "guide")
        guide_plane = match_guide_encoding(guide, image)
        if shadow is not None and shadow.values.any():
            check_same_size(image.values.shape, shadow.values.shape, "shadow mask")
            shadow_mask = shadow.values[..., 0].clip(0, 1)
            guide_plane = fill_holes(guide_plane, 1 - shadow_mask)
    if mosaic is not None and sigma is None and _is_restored_from(image, mosaic):
        values, scale = denoise_raw_samples(
            image, mosaic, guide_plane, shadow_mask, strength, network
        )
        return Denoised(replace(image, values=values, noise=None), Image(scale, image.bands))
    image_noise = ImageNoise(image, sigma, strength)

    def denoise_tile(window: Window) -> np.ndarray:
        noisy = image_noise.crop(window)
        guide_tile = None if guide_plane is None else pad_to_patch_size(guide_plane[window])
        if guide_tile is not None and image.sensor is None:
            # A guide from another camera predicts fine detail only if it is registered to a
            # fraction of a pixel.
            guide_tile = warp_cubic(
                guide_tile, estimate_offsets(noisy.planes[0], guide_tile, reach=2, negligible=0.15)
            )
        return noisy.convert_to_bands(*_denoise_planes(noisy, guide_tile))

    values, scale = process_in_tiles(denoise_tile, image.values.shape, TILE, OVERLAP, parts=2)
    return Denoised(replace(image, values=values, noise=None), Image(scale, image.bands))


def _denoise_planes(noisy: NoisyPlanes, guide: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the denoised planes and their scale maps, both bands × H × W. `guide` is H × W."""
    gain = 0.0 if guide is None else _estimate_guide_gain(noisy.planes[0], guide)
    scaled_guide = (
        np.float32(gain) * guide[None] if guide is not None and gain else noisy.planes[:0]
    )
    match_planes = np.concatenate([noisy.planes[:1], _MATCHING_GUIDE_WEIGHT * scaled_guide])
    pilot, scales = run_bm3d_passes(noisy, match_planes, scaled_guide[0] if gain else None)
    scale = np.stack(
        [upsample_bilinear(gain * plane, *noisy.variance.shape, 0.0) for plane in scales]
    )
    return _filter_nl_bayes(noisy, pilot, _BAYES_GUIDE_WEIGHT * scaled_guide), scale


def _is_own_band(guide: Image, image: Image) -> bool:
    return "I" in image.bands and np.array_equal(guide.values[..., -1], image.band("I"))


def _is_restored_from(image: Image, mosaic: Mosaic) -> bool:
    """Whether the image still holds the separated, linear bands of this RGB-IR frame."""
    check_same_size(image.values.shape, mosaic.values.shape, "mosaic")
    has_sensor_bands = image.bands == mosaic.sensor.bands and image.colour_space != "srgb"
    return has_sensor_bands and image.encoding == "linear" and image.bands[1:][-1:] == ("I",)


def _estimate_guide_gain(plane: np.ndarray, guide: np.ndarray) -> float:
    """Estimate the factor that scales `guide` to the detail that it explains in `plane`.

    Both are H × W. The high-pass of `plane` is regressed on that of `guide` in blocks of 24 pixels,
    so the correlation may have either sign. The factor fades to 0 for a guide that explains little.
    """
    small = average_blocks(np.dstack([plane, guide]), 2)
    detail = small - ndimage.gaussian_filter(small, 1.5, axes=(0, 1))
    deviation = float(detail[..., 1].std())
    if deviation <= 1e-6 * np.abs(guide).max() or not np.mean(detail[..., 0] ** 2):
        return 0.0
    image_detail, guide_detail = detail[..., 0], detail[..., 1] / deviation
    product, energy = average_blocks(
        np.dstack([image_detail * guide_detail, guide_detail**2]), 12
    ).T
    explained = float(np.mean(product**2 / (energy + 1e-6)))
    return (
        np.sqrt(explained)
        / deviation
        * min(1, explained / float(np.mean(image_detail**2)) / _FULL_WEIGHT_SHARE)
    )


def _filter_nl_bayes(noisy: NoisyPlanes, pilot: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Filter groups of image and guide patches together, under the pilot's covariance.

    `pilot` is bands × H × W. `guide` is 1 × H × W, or 0 × H × W if there is none.
    """
    bands, both = len(pilot), np.concatenate([pilot, guide])
    covariance = np.zeros((_SIDE, _SIDE, len(both)) * 2)
    covariance[:, :, :bands, :, :, :bands] = noisy.compute_patch_covariance(_SIDE)
    # The guide counts as one more band, with white noise of the image's variance.
    floor = np.tile(np.where(np.arange(len(both)) < bands, _WHITE_FLOOR, 1), _SIDE**2)
    precision = np.linalg.inv(covariance.reshape(len(floor), -1) + np.diag(floor))
    groups = match_patches(both, _SIDE, _SIDE, _SEARCH_RADIUS, _GROUP_SIZE, 1)
    data, variance = np.concatenate([noisy.planes, guide]), _BAYES_STRENGTH * noisy.variance
    return nl_bayes(data, both, groups, _SIDE, variance, precision, mean_share=0)[:bands]
