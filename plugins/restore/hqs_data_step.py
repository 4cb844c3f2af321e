"""The data step of half-quadratic splitting, h = z + G·(j − F·z), by FIR filters where possible.

G = V·Fᴴ·(I + F·V·Fᴴ)⁻¹ is the Wiener gain of `FourierSolver`. With a white prior V its impulse
response dies out within a few pixels, so F and G are quicker as polyphase FIR filters than by FFT.
G's taps are taken from the Fourier solver's impulse response. Where the filters would be too long,
the Fourier solver itself is used.
"""

import copy
import functools
from collections.abc import Callable
from typing import Final, NamedTuple

import numpy as np

from ..numerics.elementwise import round_up
from ..numerics.filters.polyphase import PolyphaseFilter, pack_filter
from .fft_patches import PaddedWindow
from .forward_model import ForwardModel, FourierSolver

# All of these were chosen by trial, to balance accuracy against time.

# The fractions of the energy of each PSF and of G that the filters drop with their smallest taps.
_PSF_ENERGY_DROPPED: Final = 5e-3
_GAIN_ENERGY_DROPPED: Final = 2.5e-3
_MAX_GAIN_RADIUS = 12  # pixels; if G's response reaches this far, the FFT is used
_MIN_MARGIN = 4  # pixels; it keeps the denoisers' border effects out of the picture
_MAX_TAPS = 3000  # per pixel; with more, the FFT is quicker

Operator = Callable[[np.ndarray], np.ndarray]


class StepOperators(NamedTuple):
    """F, from bands × H × W to 1 × H × W, and G, from 1 × H × W back to bands.

    `margin` is how many pixels they need around a window. None means the whole periodic patch.
    """

    forward: Operator
    gain: Operator
    margin: int | None


class DataStep:
    """The data step on one patch, which it trims to the margin that the operators need.

    `bands` is a first estimate h₀ on the untrimmed patch, and `residual` is its exact j − F·h₀.
    Later residuals are computed as j − F·h₀ − F·(z − h₀). So the truncated filter for F acts only
    on the small change from h₀, and the faint tails of a PSF still count.

    `patch` is the trimmed patch, and `start` is h₀ on it.
    """

    def __init__(
        self, patch: PaddedWindow, operators: StepOperators, bands: np.ndarray, residual: np.ndarray
    ) -> None:
        self.operators, margin = operators, operators.margin
        self.patch, area = (patch, np.s_[:, :]) if margin is None else patch.trim(margin)
        self.start = np.ascontiguousarray(bands[:, *area])
        predicted = operators.forward(self.start)[0, *self.patch.inside]
        self._samples = predicted + residual[patch.inside]

    def __call__(self, bands: np.ndarray) -> np.ndarray:
        """The correction h − z, for the bands z."""
        return self.operators.gain(self.compute_residual(bands))

    def compute_residual(self, bands: np.ndarray) -> np.ndarray:
        """j − F·z, as 1 × H × W.

        The residual is zero in the margin, which was never measured. A clipped sample, inpainted or
        not, is only a lower bound, so its residual is never negative.
        """
        inside, clipped = self.patch.inside, self.patch.clipped
        predicted = self.operators.forward(bands)[0]
        residual = np.zeros((1, *predicted.shape), np.float32)
        measured = np.subtract(self._samples, predicted[inside], out=residual[0, *inside])
        measured[clipped] = np.maximum(measured[clipped], 0)
        return residual

    def response(self, samples: np.ndarray, bands: np.ndarray | None = None) -> np.ndarray:
        """G·(samples − F·bands) for other H × W `samples`, such as noise; `bands` default to 0."""
        predicted = 0 if bands is None else self.operators.forward(bands)
        return self.operators.gain(samples[None] - predicted)

    def with_gain(self, gain: Operator) -> "DataStep":
        """A step with another G. It keeps F, since its samples were computed with that F."""
        step = copy.copy(self)
        step.operators = self.operators._replace(gain=gain)
        return step


def make_operator_factory(
    variance: float, basis: np.ndarray
) -> Callable[[ForwardModel], StepOperators]:
    """A function that designs the operators for a forward model, for V = variance · basis · basisᵀ.

    It caches them, so patches with the same model share one design.
    """

    @functools.lru_cache(maxsize=4)
    def design(model: ForwardModel) -> StepOperators:
        forward = design_forward_filter(model)
        if forward.taps_per_pixel < _MAX_TAPS:
            gain = design_gain_filter(model, variance, basis)
            taps = forward.taps_per_pixel + gain.taps_per_pixel
            if gain.radius < _MAX_GAIN_RADIUS and taps < _MAX_TAPS:
                margin = max(forward.radius, gain.radius // 2 + 1, _MIN_MARGIN)
                return StepOperators(forward, gain, margin)
        solver = FourierSolver(model, variance, basis)
        return StepOperators(lambda bands: model(bands)[None], lambda r: solver(r[0]), None)

    return design


def design_forward_filter(model: ForwardModel) -> PolyphaseFilter:
    """F as a polyphase filter. Each truncated PSF keeps its sum, so flat areas are exact."""
    kernels = np.stack([k * _mask_largest(k**2, _PSF_ENERGY_DROPPED) for k in model.kernels])
    kernels *= (model.kernels.sum((1, 2)) / kernels.sum((1, 2)))[:, None, None]
    # The filter correlates, so the PSFs are flipped. An even-sized PSF's centre is at index n // 2.
    radius = max(kernels.shape[1:]) // 2
    pads = [(radius - n // 2, radius - (n - 1) // 2) for n in kernels.shape[1:]]
    flipped = np.pad(kernels, [(0, 0), *pads])[:, ::-1, ::-1]
    return pack_filter(np.einsum("pqb,byx->pbyxq", model.gains, flipped)[None])


def design_gain_filter(model: ForwardModel, variance: float, basis: np.ndarray) -> PolyphaseFilter:
    """G as a polyphase filter, from the Fourier solver's impulse response at each CFA phase."""
    (down, across), taps = model.tile, np.arange(-_MAX_GAIN_RADIUS, _MAX_GAIN_RADIUS + 1)
    # One more than a multiple of the period, so that each impulse falls on the next phase.
    spacing = [round_up(2 * _MAX_GAIN_RADIUS, period) + 1 for period in model.tile]
    impulses = np.zeros((down * spacing[0], across * spacing[1]), np.float32)
    impulses[:: spacing[0], :: spacing[1]] = 1
    small = ForwardModel(model.gains, model.kernels, impulses.shape)
    responses = FourierSolver(small, variance, basis)(impulses)
    rows, columns = (
        (np.arange(period)[:, None] + taps) % period * step - taps
        for period, step in zip(model.tile, spacing, strict=True)
    )
    weights = responses[:, rows[:, :, None, None], columns.T][:, :, None]
    kept = np.stack([_mask_largest((band**2).sum(-1), _GAIN_ENERGY_DROPPED) for band in weights])
    return pack_filter(weights * kept[..., None])


def _mask_largest(energies: np.ndarray, dropped: float) -> np.ndarray:
    """True for the largest `energies`; the others add up to less than `dropped` of the total."""
    ascending = np.sort(energies, None)
    return energies >= ascending[np.searchsorted(np.cumsum(ascending), dropped * ascending.sum())]
