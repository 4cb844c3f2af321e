"""The physical first estimates that the network corrects: one linear, and one from a few rounds.

Both come from the profile's crosstalk, PSFs and noise, by the solvers of `restore`. The shipped
weights were trained on them, so a change here or in `hqs_schedule` needs new weights.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.bands import apply_matrix
from ..numerics.filters.subband_wiener import subband_wiener
from ..numerics.resample import blur_wide
from ..restore.demosaic_hqs import LEVEL_BLUR, HqsSolver, make_initial_solver
from ..restore.fft_patches import FftPatch
from ..restore.hqs_data_step import DataStep, make_operator_factory
from ..restore.hqs_schedule import Schedule

_ROUNDS = 4  # of the subband filter; chosen by trial, to balance quality against time
_MOMENTUM = 0.85  # between the rounds, as in `restore`
MARGIN = 16  # pixels kept around a window; the network's zero padding spoils about half of them


@dataclass(frozen=True, eq=False)
class FirstEstimate:
    """What is known of one patch before the network. Planes are h × w, and bands n × h × w.

    samples: The mosaic j.
    clipped: 1 where a sample is clipped, and 0 elsewhere.
    deviation: The standard deviation that is assumed of each sample's noise, with `smoothness`.
    true_deviation: The noise model's own.
    linear: The Wiener estimate h₀ under a gradient prior.
    residual: j − F·h₀.
    denoised: z, the bands after the last round's denoiser.
    measured: z after one more data step, which puts back what z does not explain.
    gains: P × Q × n, the crosstalk at each position in the CFA's tile.
    kernels: n × y × x, each band's PSF.
    """

    samples: np.ndarray
    clipped: np.ndarray
    deviation: np.ndarray
    true_deviation: np.ndarray
    linear: np.ndarray
    residual: np.ndarray
    denoised: np.ndarray
    measured: np.ndarray
    gains: np.ndarray
    kernels: np.ndarray
    schedule: Schedule


def make_first_estimator(
    schedule: Schedule,
) -> Callable[[FftPatch], tuple[FirstEstimate, DataStep]]:
    """A function that gives a patch's first estimate, and the data step that it used.

    Both are on the step's own `patch`, whose margin is trimmed to about MARGIN.
    """
    basis = schedule.compute_basis(schedule.correlation)
    solve_initial = make_initial_solver(schedule)
    get_operators = make_operator_factory(schedule.step_variance, basis)

    def estimate(padded: FftPatch) -> tuple[FirstEstimate, DataStep]:
        operators, area = get_operators(padded.model), np.s_[:, :]
        if operators.margin is not None:
            operators = operators._replace(margin=max(operators.margin, MARGIN))
            area = padded.trim(max(operators.margin or 0, MARGIN))[1]
        linear, residual = solve_initial(padded)
        step = DataStep(padded, operators, linear, residual)
        patch, mosaic = step.patch, padded.mosaic
        gain = 1.0 if mosaic.gain is None else patch.pad(mosaic.gain)
        scale = 1.0 if mosaic.variance_scale is None else patch.pad(mosaic.variance_scale)
        level = blur_wide(patch.samples, LEVEL_BLUR)
        variance = scale * schedule.variance(level, gain)

        solver = HqsSolver(step.start, step, basis, variance)
        strengths = schedule.list_subband_strengths(_ROUNDS)
        for done, strength in enumerate(strengths, 1):
            components = subband_wiener(solver.measured, variance * strength)
            solver.take_data_step(components, _MOMENTUM if done < len(strengths) else 0)

        clipped = np.zeros(patch.shape, np.float32)
        clipped[patch.inside] = mosaic.clipped[patch.window]
        first = FirstEstimate(
            samples=patch.samples,
            clipped=clipped,
            deviation=np.sqrt(variance, dtype=np.float32),
            true_deviation=np.sqrt(scale * schedule.noise.variance(level, gain), dtype=np.float32),
            linear=step.start,
            residual=np.ascontiguousarray(residual[area]),
            denoised=apply_matrix(basis, components),
            measured=apply_matrix(basis, solver.measured),
            gains=padded.model.gains,
            kernels=padded.model.kernels,
            schedule=schedule,
        )
        return first, step

    return estimate
