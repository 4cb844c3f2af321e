"""The default restoration: Fourier data steps in turn with priors that adapt across bands."""

import functools

import numpy as np

from isp import Count, Fraction, Image, Mosaic, Positive, stage, track

from ..numerics.bands import mixed
from ..numerics.group_wiener import group_wiener
from ..numerics.matching import match_patches
from ..numerics.mosaic_noise import with_noise
from ..numerics.resample import smoothed
from ..numerics.subband_wiener import at_half_size, subband_wiener
from .formation import Formation, Inverse
from .patches import Patch, in_patches
from .schedule import Schedule
from .shared_steps import check_size, restored_image, unless_demosaiced

_FIRST_CORRELATION = 0.75  # assumed between R, G and B
_MOMENTUM = 0.85
_SIDE, _STRIDE, _REACH, _GROUP = 4, 4, 7, 20
# A data step this free returns nearly all that the sensor measured, noise included.
_FREE_STEP = 10.0
# Every round sees the same noise, so about this many times one round's share of it builds up.
_FEEDBACK = 2.0


@stage
@unless_demosaiced
def restore(
    mosaic: Mosaic, *, smoothness: Positive = 1.0, denoise: Fraction = 1.0, rounds: Count = 10
) -> Image:
    """Demosaic, separate, deblur and denoise any CFA, with a prior learnt locally from the frame.

    Its strength follows the noise model, or an estimate; `smoothness` multiplies the noise variance
    assumed. `denoise` below 1 puts back that much of the noise and of the faint detail removed with
    it, for a later denoiser. Fewer `rounds` are quicker.
    """
    check_size(mosaic)
    mosaic = with_noise(mosaic)
    schedule = Schedule.of(mosaic, smoothness)
    basis = schedule.basis(schedule.correlation)

    @functools.lru_cache(maxsize=4)
    def inverses(formation: Formation) -> tuple[Inverse, Inverse]:
        gradients = schedule.first_gradients / formation.gradient_power()
        first = Inverse(formation, gradients, schedule.basis(_FIRST_CORRELATION))
        return first, Inverse(formation, schedule.data_step, basis)

    def solve(patch: Patch) -> np.ndarray:
        first, data_step = inverses(patch.formation)
        level, gain = _local_level(patch)
        solver = _Solver(patch, first, data_step, basis, schedule.variance(level, gain))
        rng = np.random.default_rng([span.start for span in patch.window])
        draw = rng.standard_normal(level.shape, np.float32)
        draw *= np.sqrt(schedule.noise.variance(level, gain))
        bands, noise = solver.run(schedule, rounds, draw)
        if denoise < 1:
            free = Inverse(patch.formation, max(schedule.data_step, _FREE_STEP), basis)
            bands += np.float32(1 - denoise) * (free(solver.samples, bands) - bands)
            noise += np.float32(1 - denoise) * (free(draw, noise) - noise)
        return np.concatenate([bands, noise])

    return restored_image(mosaic, *in_patches(mosaic, solve, parts=2))


def _local_level(patch: Patch) -> tuple[np.ndarray, np.ndarray | float]:
    """The smoothed samples, and the shading gain that they have had."""
    gain = patch.mosaic.gain
    return smoothed(patch.samples, 5.2), 1.0 if gain is None else patch.padded(gain)


class _Solver:
    """Half-quadratic splitting. The filters work on parts, where bands = basis · parts."""

    def __init__(
        self, patch: Patch, first: Inverse, step: Inverse, basis: np.ndarray, variance: np.ndarray
    ) -> None:
        self.patch, self.step, self.variance = patch, step, variance
        self.basis, self.to_parts = basis, np.linalg.inv(basis)
        self.samples = patch.samples
        bands, self.residual = first.with_residual(self.samples)
        self.measured = mixed(self.to_parts, bands, out=bands)
        self.filtered: np.ndarray | None = None

    def run(self, schedule: Schedule, rounds: int, draw: np.ndarray) -> list[np.ndarray]:
        """The bands, and how far a further `draw` of sensor noise moves a round's result."""
        for strength in track(list(schedule.subband_rounds(rounds))):
            parts = subband_wiener(self.measured, self.variance * strength)
            at_half_size(parts, self.variance, schedule.half_size_rounds)
            self._data_step(parts, _MOMENTUM)
        groups = match_patches(self.measured, _SIDE, _STRIDE, _REACH, _GROUP)
        variance = self.variance * schedule.group_rounds
        self._data_step(group_wiener(self.measured, self.measured, groups, _SIDE, variance), 0)
        measured = self.measured
        parts = group_wiener(measured, measured, groups, _SIDE, variance)
        self._data_step(parts, _MOMENTUM)
        measured += mixed(self.to_parts * _FEEDBACK, self.step(draw))
        noise = group_wiener(measured, measured, groups, _SIDE, variance) - parts
        variance = self.variance * schedule.last_round
        parts = group_wiener(self.measured, parts, groups, _SIDE, variance)
        return [mixed(self.basis, planes) for planes in (parts, noise)]

    def _data_step(self, parts: np.ndarray, momentum: float) -> None:
        last = parts if self.filtered is None else self.filtered
        self.filtered, ahead = parts, np.kron([1 + momentum, -momentum], self.basis)
        prior = mixed(ahead, parts, last, least=0)  # light is never negative
        self.samples = self.patch.consistent_samples(self.samples - self.residual)
        bands, self.residual = self.step.with_residual(self.samples, prior)
        self.measured = mixed(self.to_parts, bands, out=bands)
