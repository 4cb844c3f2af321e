"""The motion between sharp frames, and the blur that it makes of the middle one.

This is layered motion estimation: each pixel chooses among three affine motions and dense
Lucas–Kanade flow, by the error that each leaves after warping.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from isp import track

from ..numerics.bands import mixed
from ..numerics.threads import side_by_side
from ..numerics.warping import mean_warp, mean_warp_adjoint, warp
from .flow import dense_flow

# The side over which motions are compared. Larger chooses more steadily, but misplaces outlines.
_WINDOW = 5
# Pixels whose flow is within this many pixels of an affine motion belong to its layer. Higher
# merges slow objects with the background; lower spends the layers on noise.
_SAME_MOTION = 0.7
# The squared error that a right motion leaves: noise, as a multiple of the median error, and
# interpolation error, as a multiple of the squared gradient. Higher trusts wrong motions, which
# ring; lower gives up on right ones, which stay blurred.
_NOISE_ALLOWANCE, _SLOPE_ALLOWANCE = 2.0, 0.03


@dataclass(frozen=True, eq=False)
class Motion:
    """At time t, pixel p shows the middle frame's p + flows[t, :, p], as far as trust[t, p] is 1.

    Trust is 0 for what the middle frame hides or cuts off, and where no motion explains the frames.
    """

    flows: np.ndarray
    trust: np.ndarray

    @classmethod
    def between(cls, frames: np.ndarray) -> "Motion":
        """Follow T × H × W frames outwards from the middle one."""
        middle = len(frames) // 2
        flows = np.zeros((len(frames), 2, *frames.shape[1:]), np.float32)
        trust = np.ones_like(frames)

        def follow(t: int) -> tuple[np.ndarray, np.ndarray]:
            # Motion goes on, and is easier to measure nearer to the middle.
            steps = abs(t - middle)
            onward = flows[t - np.sign(t - middle)] * np.float32(steps / max(steps - 1, 1))
            return _flow(frames[t], frames[middle], onward)

        for steps in track(range(1, middle + 1)):
            moments = [t for t in (middle - steps, middle + steps) if t < len(frames)]
            with side_by_side(follow, moments) as found:
                for t in moments:
                    flows[t], trust[t] = next(found)
        return cls(flows, trust)

    def blur(self, planes: np.ndarray) -> np.ndarray:
        """The exposure's mean of the trusted part of each moment."""
        return mean_warp(planes, self.flows, self.trust)

    def blur_adjoint(self, planes: np.ndarray) -> np.ndarray:
        return mean_warp_adjoint(planes, self.flows, self.trust)


def _flow(
    frame: np.ndarray, middle: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each pixel, the simplest motion that explains the frame as well as any; and its trust."""
    if min(frame.shape) < 16:
        return np.zeros((2, *frame.shape), np.float32), np.zeros_like(frame)

    def error(flow: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter((warp(middle[None], flow)[0] - frame) ** 2, _WINDOW)

    afresh, onward = dense_flow(frame, middle), dense_flow(frame, middle, guess)
    dense = np.where(error(afresh) < error(onward), afresh, onward)
    grid = np.indices(frame.shape, np.float32)
    slopes = np.hypot(*np.gradient(frame))
    # Dense flow is noisy and smears over outlines; the camera's and large objects' motions do not.
    weights, candidates = ndimage.uniform_filter(slopes, 7), []
    for _ in range(3):
        candidates.append(_dominant_affine(dense, grid, weights, frame, middle))
        weights = weights * (np.hypot(*(dense - candidates[-1])) > _SAME_MOTION)
    candidates.append(dense)
    errors = np.array([error(candidate) for candidate in candidates])
    interpolation = _SLOPE_ALLOWANCE * ndimage.uniform_filter(slopes**2, _WINDOW)
    usual = _NOISE_ALLOWANCE * np.median(errors.min(0)) + interpolation + 1e-9
    choice = np.argmax(errors <= errors.min(0) + usual / 2, axis=0)
    flow = np.take_along_axis(np.array(candidates), choice[None, None], 0)[0]
    misfit = np.take_along_axis(errors, choice[None], 0)[0] / usual
    limits = np.array(frame.shape)[:, None, None]
    is_inside = ((grid + flow > -0.5) & (grid + flow < limits - 0.5)).all(0)
    return flow, is_inside * np.clip(2 - misfit / 2, 0, 1)


def _dominant_affine(
    flow: np.ndarray, grid: np.ndarray, weights: np.ndarray, frame: np.ndarray, middle: np.ndarray
) -> np.ndarray:
    """The affine motion that most of the weighted `flow` follows, refined on the frames.

    From the commonest shift, IRLS with Geman–McClure weights fits the flow. Robust Gauss–Newton
    steps then fit the brightness itself.
    """
    step = max(1, max(weights.shape) // 128)

    def sampled(planes: np.ndarray) -> np.ndarray:
        return planes[:, ::step, ::step].reshape(len(planes), -1).T.astype(float)

    def field(fit: np.ndarray) -> np.ndarray:
        return mixed(fit.T, basis)

    basis = np.stack([*(grid / max(weights.shape) - 0.5), np.ones_like(weights)])
    points, moves, counts = sampled(basis), sampled(flow), sampled(weights[None])[:, 0] + 1e-12
    cells, inverse = np.unique(np.rint(moves) @ [1, 1j], return_inverse=True)
    fit, commonest = np.zeros((3, 2)), cells[np.bincount(inverse, counts).argmax()]
    fit[2] = commonest.real, commonest.imag
    for tolerance in (0.7, 0.5, 0.3, 0.3):
        trust = counts / (1 + ((points @ fit - moves) ** 2).sum(1) / tolerance**2) ** 2
        weighted = points.T * (trust / trust.sum())
        fit = np.linalg.solve(weighted @ points + np.diag([1e-5, 1e-5, 0]), weighted @ moves)
    slopes = sampled(np.array(np.gradient(frame)))
    jacobian = (points[:, :, None] * slopes[:, None]).reshape(-1, 6)
    for _ in range(3):
        misfit = sampled(frame - warp(middle[None], field(fit)))[:, 0]
        usual = 3 * np.average(np.abs(misfit), weights=trust) + 1e-9
        weighted = jacobian.T * (trust / counts / (1 + (misfit / usual) ** 2) ** 2)
        normal = weighted @ jacobian
        damping = (1e-4 * np.trace(normal) + 1e-20) * np.eye(6)
        fit += np.linalg.solve(normal + damping, weighted @ misfit).reshape(3, 2).clip(-1, 1)
    return field(fit)
