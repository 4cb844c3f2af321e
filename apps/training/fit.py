"""The training loop."""

from collections.abc import Iterator

import numpy as np

from isp import IspError

from ..dataset.captures import Capture
from .budget import Budget
from .examples import draw_batches
from .optimiser import Optimiser
from .torch_layers import TorchLayers, compute_loss

# All of these were chosen by trial.
_BATCH_SIZE = 6
_WARM_UP_STEPS = 100  # over which the learning rate rises, at the start and after resuming
_DECAY_SHARE = 0.7  # the last fraction of the training, over which it falls to 0
_MAX_FAILURES = 20  # batches in a row whose gradient is not finite


def fit_network(
    layers: TorchLayers,
    captures: Iterator[Capture],
    budget: Budget,
    rng: np.random.Generator,
    earlier_steps: int = 0,
    peak_rate: float = 1.0,
) -> Iterator[float]:
    """Train `layers` until the budget is spent, for at least one step, and yield each step's loss.

    A batch whose gradient is not finite is skipped, so the weights always stay finite.
    `peak_rate` is the fraction of the optimiser's full learning rate that is reached.
    """
    optimiser, steps, failures = Optimiser(layers.weights), 0, 0
    for batch in draw_batches(captures, _BATCH_SIZE, rng, budget.has_enough_examples):
        progress = budget.measure_progress(earlier_steps + steps)
        if progress >= 1 and earlier_steps + steps:
            return
        loss = compute_loss(layers, batch)
        loss.backward()
        rate = min((steps + 1) / _WARM_UP_STEPS, 1, (1 - progress) / _DECAY_SHARE)
        if optimiser.take_step(peak_rate * rate):
            steps, failures = steps + 1, 0
            yield loss.item()
        elif (failures := failures + 1) == _MAX_FAILURES:
            raise IspError(
                f"the loss is not finite in {failures} batches in a row, so the training stops. "
                "Check the profile's `noise` and `crosstalk`, or try --start random."
            )
