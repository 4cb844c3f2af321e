"""The default deblurring: undo the motion that the NIR frames reveal, under a prior they guide."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from isp import Count, Frames, Image, Positive, stage, track

from ..numerics.bands import colour_basis, mixed
from ..numerics.conjugate_gradient import Product, conjugate_gradient, scaling
from ..numerics.subband_wiener import subband_wiener
from ..numerics.warping import warp
from .local_linear import Deblurred, deblurred, linear_maps
from .motion import Motion
from .noise_field import ImageNoise
from .pairs import Perceptual, frame_planes

# Variances in units of the noise's: of the rounds' filters, the finishing one, and a data step.
_FIRST_STRENGTH, _LAST_STRENGTH, _FINISH, _STEP = 30.0, 10.0, 2.5, 4.5
_MOMENTUM, _CORRELATION, _GUIDE_WEIGHT = 0.75, 0.35, 2.0
_LEAST_NOISE = 0.004  # measured motion is never exact
_GUESS_ERROR = 0.15  # of the local linear model, at the outline of a moving object


@stage
def deblur(
    image: Image, frames: Frames, *, smoothness: Positive = 1.0, rounds: Count = 8
) -> Deblurred:
    """Deblur camera shake and moving objects with sharp NIR `frames` taken during the exposure.

    The frames' motion is measured and undone, which also restores detail that NIR lacks. Where it
    cannot be followed, the result is that of `local_linear_deblur`. `smoothness` multiplies the
    noise variance assumed.
    """
    view = Perceptual(image, keep_linear=True)
    sharp = frame_planes(frames, image)
    blurred, middle = sharp.mean(0), sharp[len(sharp) // 2]
    gains, offsets = np.stack([linear_maps(p, blurred, 1.0, 0.1) for p in view.planes], axis=1)
    motion = Motion.between(sharp)
    lost = 1 - motion.trust.mean(0)
    # What the motion does not explain of the exposure is predicted from the frames themselves.
    explained = view.planes - gains * ((1 - motion.trust) * sharp).mean(0) - offsets * lost
    variance = smoothness * max(float(np.median(ImageNoise(image).variance)), _LEAST_NOISE**2)
    weights = (variance / (variance + (_GUESS_ERROR * lost) ** 2)).astype(np.float32)
    start = gains * middle + offsets
    result = _solve(
        _System(motion, weights, start.shape), explained, start, middle, variance, rounds
    )
    unsure = np.clip(2 * ndimage.uniform_filter(lost, 5) - 0.2, 0, 1)
    result += unsure * (start - result)
    sequence = []
    for frame, flow, trust in zip(sharp, motion.flows, motion.trust, strict=True):
        guess = gains * frame + offsets
        sequence.append(guess + trust * (warp(result, flow) - guess))
    return deblurred(image, view, sequence)


class _System(NamedTuple):
    """The data step: blurᵀ · weights · blur, plus the pull towards the filtered picture."""

    motion: Motion
    weights: np.ndarray
    shape: tuple[int, ...]

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> float:
        back = self.motion.blur_adjoint(self.weights * self.motion.blur(vector))
        np.add(back, vector / _STEP, out=out)
        return float(np.einsum("nyx,nyx->y", vector, out).sum(dtype=float))

    def preconditioner(self) -> Product:
        return scaling(np.ones(self.shape, np.float32))


def _solve(
    system: _System,
    explained: np.ndarray,
    start: np.ndarray,
    guide: np.ndarray,
    variance: float,
    rounds: int,
) -> np.ndarray:
    basis = colour_basis(len(start), _CORRELATION)
    filtered = ahead = start
    wanted, product = system.motion.blur_adjoint(system.weights * explained), np.empty_like(start)
    estimate = start.copy()
    for strength in track([*np.geomspace(_FIRST_STRENGTH, _LAST_STRENGTH, rounds), _FINISH]):
        system.multiply(estimate, product)
        estimate += conjugate_gradient(system, wanted + ahead / _STEP - product, 1e-2, 4)
        parts = np.concatenate([mixed(np.linalg.inv(basis), estimate), _GUIDE_WEIGHT * guide[None]])
        parts = subband_wiener(parts, np.full(guide.shape, strength * variance, np.float32))
        last, filtered = filtered, mixed(basis, parts[:-1])
        ahead = filtered + _MOMENTUM * (filtered - last)
    return filtered
