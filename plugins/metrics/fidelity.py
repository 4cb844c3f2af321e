"""Measures against a ground truth."""

import numpy as np
import skimage

from isp import Image, IspError, Metrics, stage
from isp.model import srgb

from ..colour.exposure import measure_gain
from ..colour.fitting import colour_errors
from ..colour.grey import luminance
from ..colour.to_srgb import to_srgb
from ..numerics.differences import differences
from ..numerics.resample import block_means

_BEST_PSNR = 150.0  # float32 can tell no more


def _shared(image: Image, truth: Image) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The bands that both have, in the image's encoding, scaled so that the truth's peak is 1."""
    bands = tuple(band for band in image.bands if band in truth.bands)
    (height, width, _), (rows, columns, _) = image.values.shape, truth.values.shape
    if (height, width) != (rows, columns) or not bands:
        raise IspError(
            f"The result is {width}×{height} {''.join(image.bands)} but the truth is "
            f"{columns}×{rows} {''.join(truth.bands)}. Give the truth of this very frame."
        )
    found, wanted = (
        np.dstack([picture.band(band) for band in bands]) for picture in (image, truth)
    )
    wanted = srgb.recode(wanted, truth.encoding, image.encoding)
    peak = 1.0 if image.encoding == "display" else max(float(np.percentile(wanted, 99.9)), 1e-12)
    return bands, found / peak, wanted / peak


@stage
def psnr(image: Image, truth: Image) -> Metrics:
    """PSNR in dB, per band and over the colours. A linear truth's peak is its 99.9th percentile."""
    bands, found, wanted = _shared(image, truth)
    errors = dict(zip(bands, np.mean((found - wanted) ** 2, (0, 1), float), strict=True))
    if len(bands) >= 3:
        errors = {"RGB": np.mean([errors[band] for band in bands[:3]]), **errors}
    floor = 10 ** (-_BEST_PSNR / 10)
    return Metrics({f"psnr_{band}": -10 * np.log10(max(e, floor)) for band, e in errors.items()})


@stage
def ssim(image: Image, truth: Image) -> Metrics:
    """Structural similarity per band (Wang et al. 2004)."""
    bands, found, wanted = _shared(image, truth)
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    measure = skimage.metrics.structural_similarity
    scores = {
        f"ssim_{band}": measure(found[..., n], wanted[..., n], **options)
        for n, band in enumerate(bands if min(found.shape[:2]) >= 11 else ())
    }
    return Metrics(scores)


@stage
def colour_error(image: Image, truth: Image) -> Metrics:
    """Mean ΔE00. A sensor's bands both get the truth's white balance, matrix and exposure."""
    bands, found, wanted = _shared(image, truth)
    if len(bands) < 3:
        return Metrics({})
    step = max(1, round(np.sqrt(found[..., 0].size / 200_000)))
    found, wanted = found[::step, ::step, :3], wanted[::step, ::step, :3]
    if image.encoding == "display":
        found, wanted = srgb.decode(found), srgb.decode(wanted)
    else:
        if sensor := truth.sensor or image.sensor:
            reference = to_srgb(Image(wanted, sensor=sensor))
            found, wanted = to_srgb(Image(found, sensor=reference.sensor)).values, reference.values
        found, wanted = (values * measure_gain(wanted) for values in (found, wanted))
    errors = colour_errors(found.clip(0, 1), wanted.clip(0, 1))
    return Metrics({"delta_e00": errors.mean()}, lower_is_better=True)


@stage
def infrared_leak(image: Image, truth: Image) -> Metrics:
    """The share of the true IR band that is left in the colours, or wrongly taken from them."""
    if "I" not in truth.bands or len(image.bands) < 3 or image.encoding != "linear":
        return Metrics({})
    _shared(image, truth)
    found, wanted = (block_means(p.values, 8).reshape(-1, len(p.bands)) for p in (image, truth))
    # The true colours are regressors too, so that a gain error is not taken for a leak.
    shares = np.linalg.lstsq(wanted.astype(float), found[:, :3] - wanted[:, :3], rcond=1e-3)[0]
    return Metrics({"infrared_leak": np.abs(shares[3]).mean()}, lower_is_better=True)


@stage
def gradient_error(image: Image, truth: Image) -> Metrics:
    """RMS error of the luminance's gradients (Shibata et al. 2016, Eq. 16)."""
    _, found, wanted = _shared(image, truth)
    error = np.sqrt(np.mean(np.square(differences(luminance(found - wanted))), dtype=float))
    return Metrics({"gradient_error": error}, lower_is_better=True)
