"""The training loop."""

from collections.abc import Callable, Iterator

import numpy as np

from ..dataset.captures import Capture
from .examples import draw_batches
from .optimiser import Optimiser
from .torch_layers import TorchLayers, compute_loss

# All of these were chosen by trial.
_BATCH_SIZE = 6
_WARM_UP_STEPS = 100  # over which the learning rate rises, at the start and after resuming
_DECAY_SHARE = 0.7  # the last fraction of the training, over which it falls to 0


def fit_network(
    layers: TorchLayers,
    captures: Iterator[Capture],
    measure_progress: Callable[[], float],
    rng: np.random.Generator,
) -> Iterator[float]:
    """Train `layers` until `measure_progress` reaches 1, and yield each step's loss."""
    optimiser = Optimiser(layers.weights)
    for step, batch in enumerate(draw_batches(captures, _BATCH_SIZE, rng), 1):
        if (progress := measure_progress()) >= 1:
            return
        loss = compute_loss(layers, batch)
        loss.backward()
        optimiser.take_step(min(step / _WARM_UP_STEPS, 1, (1 - progress) / _DECAY_SHARE))
        yield loss.item()
