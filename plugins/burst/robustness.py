"""Ghost rejection: how far an aligned frame agrees with the reference, pixel by pixel.

As in Wronski et al. 2019, a difference lowers a sample's weight as far as it exceeds what noise and
aliasing explain. We add a second, wider test for faint ghosts, and allow any CFA. All planes here
have half the frame's size.
"""

import numpy as np
from scipy import ndimage

# All were chosen by trial; no script refits them.
# The fraction of a raw sample's noise variance that is left in a filter's half-size plane.
_PLANE_NOISE = 0.22
# σ, in half-size pixels, of the narrow test's window and of the wide test's.
NARROW_SIGMA, _WIDE_SIGMA = 0.9, 2.0
# For each test, in multiples of its expected value: the threshold up to which the robustness is 1,
# and the excess over that at which it has fallen to 1/e.
_NARROW_LIMITS, _WIDE_LIMITS = (1.7, 1.3), (4.0, 5.0)
# The fraction of the reference's squared gradient that is allowed for aliasing and misalignment.
_ALIASING = 0.008
# A difference's power above this multiple of the noise power is an error of the frame's samples.
# The blurred planes show only its low frequencies, so it is multiplied by the factor.
_ERROR_THRESHOLD, _ERROR_FACTOR = 1.3, 4.0
# The variance that motion blur gives a frame's samples, over what it gives the blurred planes.
_BLUR_FACTOR = 60.0


def compute_aliasing_variance(planes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The h × w variance by which well-aligned frames may differ at the reference's edges.

    `planes` is the reference's filters × h × w, and `shares` each filter's share of the pixels.
    """
    dy, dx = (np.diff(planes, axis=a, append=planes.take([-1], a)) for a in (1, 2))
    return _ALIASING * ndimage.gaussian_filter(average_filters(dy**2 + dx**2, shares), NARROW_SIGMA)


def compute_robustness(
    difference: np.ndarray, noise: np.ndarray, aliasing: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The h × w robustness from 0 to 1, and the variance of the frame's error beyond its noise.

    `difference` is filters × h × w: the aligned frame minus the reference. `noise` is the h × w
    sum of both frames' sample variances. The robustness is exp(−excess), summed over two tests: a
    narrow one of the difference's local power, and a wide one of its local mean.
    """
    expected = _PLANE_NOISE * noise + aliasing
    power = ndimage.gaussian_filter(average_filters(difference**2, shares), NARROW_SIGMA)
    means = ndimage.gaussian_filter(difference, _WIDE_SIGMA, axes=(1, 2), truncate=2.5)
    # The wide window's area in raw pixels. A filter's mean has the variance noise / (share · area).
    area = 4 * np.pi * (2 * _WIDE_SIGMA) ** 2
    wide = average_filters(means**2, shares) * (area * _PLANE_NOISE / len(means)) / expected
    excess = sum(
        np.maximum(test - threshold, 0) / decay
        for test, (threshold, decay) in ((power / expected, _NARROW_LIMITS), (wide, _WIDE_LIMITS))
    )
    error = _ERROR_FACTOR * np.maximum(power - _ERROR_THRESHOLD * _PLANE_NOISE * noise, 0)
    return np.exp(-np.minimum(excess, 50), dtype=np.float32), error


def estimate_blur_error(
    frame: np.ndarray, reference: np.ndarray, flow: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The h × w variance of the error that motion blur gives a long exposure's samples.

    `frame` is its aligned grey plane and `reference` the reference's, `flow` is 2 × h × w in raw
    pixels, and `weights` are h × w. To second order, a blur of covariance Σ adds ½ Σ : ∇∇u to a
    picture u. One Σ is fitted to the whole difference by weighted least squares, so the estimate
    has none of the reference's noise, under which `compute_robustness` cannot see the blur.
    """
    second = [ndimage.correlate1d(frame, [1, -2, 1], axis) for axis in (0, 1)]
    mixed = ndimage.correlate(frame, np.outer([-1, 0, 1], [-1, 0, 1]) / 4)
    # Bilinear warping by a fraction f blurs too, by f·(1 − f) raw pixels², but not the samples.
    fractions = flow - np.floor(flow)
    difference = frame - reference - (fractions * (1 - fractions) / 8 * second).sum(0)
    terms = np.stack([*second, mixed])
    normal = np.einsum("ayx,byx->ab", terms * weights, terms, dtype=float)
    right_side = np.einsum("ayx,yx->a", terms, weights * difference, dtype=float)
    yy, xx, yx = np.linalg.lstsq(normal, right_side, rcond=None)[0]
    # Noise and aliasing can make the frame look sharper in some direction, which is no blur.
    variances, axes = np.linalg.eigh([[yy, yx / 2], [yx / 2, xx]])
    (yy, yx), (_, xx) = axes * np.maximum(variances, 0) @ axes.T
    change = np.einsum("a,ayx->yx", np.array([yy, xx, 2 * yx], np.float32), terms)
    return _BLUR_FACTOR * ndimage.gaussian_filter(change**2, NARROW_SIGMA)


def average_filters(planes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The mean of filters × h × w planes, each weighted by its share of the CFA's pixels."""
    return np.einsum("f,fyx->yx", shares, planes)
