"""Cross-field denoising through a scale map (Yan et al. 2013)."""

from dataclasses import replace

import numpy as np

from isp import Count, Image, Positive, stage, track

from ..numerics.conjugate_gradient import conjugate_gradient
from ..numerics.differences import differences, differences_adjoint
from ..numerics.laplacian import Laplacian
from .pairs import Denoised, Perceptual, guide_planes

_LEAST_GRADIENT = 0.004  # ε of Eq. 6
_ISOTROPY = 0.1  # η of Eq. 8
# The next pass reweights each system, so solving one more tightly gains nothing.
_TOLERANCE, _MOST_STEPS = 1e-2, 130


@stage
def scale_map(
    image: Image,
    guide: Image,
    *,
    fidelity: Positive = 5.0,
    smoothness: Positive = 0.5,
    passes: Count = 5,
) -> Denoised:
    """Denoise `image` along the edges of `guide` (Yan et al. 2013, Algorithm 1).

    `fidelity` (λ) holds the result to the input: lower it for more noise. `smoothness` (β) keeps
    the scale map even. The output `scale` is that map: the signed ratio of the two gradients.
    """
    view = Perceptual(image)
    guides = guide_planes(guide, image)
    solved = [
        solve_scale_map(plane, guides[band % len(guides)], fidelity, smoothness, passes)
        for band, plane in enumerate(track(view.planes))
    ]
    planes, scales = zip(*solved, strict=True)
    denoised = replace(image, values=view.restore(np.stack(planes)), noise=None)
    return Denoised(denoised, Image(np.dstack(scales), image.bands))


def solve_scale_map(
    noisy: np.ndarray,
    guide: np.ndarray,
    fidelity: float,
    smoothness: float,
    passes: int,
    tolerance: float = _TOLERANCE,
) -> tuple[np.ndarray, np.ndarray]:
    """One display-encoded plane and its scale map, by reweighted least squares."""
    slopes = differences(guide)
    inverse = [
        np.where(s >= 0, 1, -1).astype("f4") / np.maximum(abs(s), _LEAST_GRADIENT) for s in slopes
    ]
    links = [np.float32(smoothness) * link for link in _tensor_links(*slopes)]
    image, scale = noisy.copy(), np.ones_like(noisy)
    for _ in track(range(passes)):
        system, residual = _scale_system(image, scale, inverse, links)
        scale += conjugate_gradient(system, residual, tolerance, _MOST_STEPS)
        system, residual = _image_system(image, scale, inverse, noisy, np.float32(fidelity))
        image += conjugate_gradient(system, residual, tolerance, _MOST_STEPS)
    return image, scale


def _tensor_links(across: np.ndarray, down: np.ndarray) -> list[np.ndarray]:
    """Eq. 18, symmetrised, as links to the left, upwards and between those two neighbours."""
    norm = across**2 + down**2 + 2 * _ISOTROPY**2
    cross = -across * down / norm
    left, up = (down**2 + _ISOTROPY**2) / norm + cross, (across**2 + _ISOTROPY**2) / norm + cross
    left[:, 0] = up[0] = 0
    return [left, up, -cross]


def _scale_system(
    image: np.ndarray, scale: np.ndarray, inverse: list[np.ndarray], links: list[np.ndarray]
) -> tuple[Laplacian, np.ndarray]:
    """Eq. 21, and its residual."""
    (gap_x, gap_y), (weight_x, weight_y) = _mismatch(image, scale, *inverse)
    residual = np.empty_like(scale)
    Laplacian(np.zeros_like(scale), *links).multiply(scale, residual)
    residual = -(residual + weight_x * gap_x + weight_y * gap_y)
    system = Laplacian(weight_x + weight_y, *links)
    return system, residual


def _image_system(
    image: np.ndarray,
    scale: np.ndarray,
    inverse: list[np.ndarray],
    noisy: np.ndarray,
    fidelity: np.float32,
) -> tuple[Laplacian, np.ndarray]:
    """Eq. 23, and its residual."""
    gaps, weights = _mismatch(image, scale, *inverse)
    weights[0, :, 0] = weights[1, 0] = 0
    for weight, factor in zip(weights, inverse, strict=True):
        weight *= factor
    change = noisy - image
    anchor = fidelity * _robust_weights(change)
    residual = differences_adjoint(*(weights * gaps)) + anchor * change
    system = Laplacian(anchor, weights[0] * inverse[0], weights[1] * inverse[1])
    return system, residual


def _robust_weights(errors: np.ndarray) -> np.ndarray:
    """φ of Eq. 16, with α = 0.9."""
    size = np.maximum(np.abs(errors), np.float32(1e-12))
    return 1 / (np.exp(np.float32(1.1) * np.log(size)) + np.float32(1e-4))


def _mismatch(
    image: np.ndarray, scale: np.ndarray, across: np.ndarray, down: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """s − p·∇I in both directions, and its weights."""
    slopes = differences(image)
    gaps = np.stack([scale - across * slopes[0], scale - down * slopes[1]])
    return gaps, _robust_weights(gaps)
