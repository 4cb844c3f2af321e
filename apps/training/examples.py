"""Training examples: a patch's network inputs, with the ideal output and each error's weight."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isp.plugins.learned.first_estimate import make_first_estimator
from isp.plugins.learned.network_inputs import (
    BANDS,
    compute_ideal_correction,
    compute_network_inputs,
)
from isp.plugins.restore.fft_patches import FftPatch, solve_in_patches
from isp.plugins.restore.hqs_schedule import Schedule
from isp.plugins.restore.saturation import inpaint_saturation

from ..dataset.captures import Capture

# All of these were chosen by trial.

# A frame's mean levels are not those of each of its parts. These are the deviations of the
# logarithms of the level, of all bands' contrasts, and of each one's.
_LEVEL_JITTER, _CONTRAST_JITTER, _BAND_JITTER = 0.5, 0.15, 0.07
_MAX_BRIGHTNESS = 1.2  # in units of white; a brighter area's errors get no more weight
_CROP_CELLS = 32  # a crop's side, in cells of 2×2 pixels
MIN_SIDE = 2 * _CROP_CELLS  # of a patch, in pixels
# The examples in memory at the start, and the most pixels in memory, which take 2.7 GB.
_FIRST_EXAMPLES, _MAX_PIXELS = 200, 3000 * 128**2
_CROPS_PER_EXAMPLE = 32  # how many are drawn for each new example


class Example(NamedTuple):
    """h × w × channels each. `weights` turns a band's squared error into one on a display."""

    detail: np.ndarray
    context: np.ndarray
    correction: np.ndarray
    weights: np.ndarray


def prepare_example(capture: Capture, rng: np.random.Generator) -> Example:
    """Run `develop`'s saturation inpainting and the first estimate on one patch."""
    mosaic = inpaint_saturation(capture.mosaic)
    schedule = Schedule.from_mosaic(mosaic, 1.0)
    contrasts = rng.normal(rng.normal(0, _CONTRAST_JITTER), _BAND_JITTER, len(capture.truth))
    schedule = replace(
        schedule,
        level=schedule.level * rng.lognormal(0, _LEVEL_JITTER),
        band_scales=schedule.band_scales * np.exp(contrasts),
    )
    found = []

    def solve(patch: FftPatch) -> np.ndarray:
        first, step = make_first_estimator(schedule)(patch)
        rows, columns = step.patch.inside
        found.append(
            compute_network_inputs(first, (rows.start, columns.start), mosaic.values.shape)
        )
        return mosaic.values[None]

    solve_in_patches(mosaic, solve)
    (inputs,) = found
    # A display shows (x / white)^0.42, whose slope in y is about (L / white)^0.42 / 2.
    brightness = inputs.levels[:, ::2, ::2].transpose(1, 2, 0) / np.resize(capture.white, BANDS)
    weights = np.minimum(brightness, _MAX_BRIGHTNESS) ** 0.83 / 4
    weights[..., 3] *= len(capture.truth) == BANDS
    arrays = inputs.detail, inputs.context, compute_ideal_correction(inputs, capture.truth), weights
    return Example(*(np.clip(array, -1000, 1000).astype(np.float16) for array in arrays))


def draw_batches(
    captures: Iterator[Capture],
    size: int,
    rng: np.random.Generator,
    is_enough: Callable[[int], bool],
) -> Iterator[Example]:
    """Endless batches of `size` random crops from the latest examples, along a new first axis.

    A short training starts with fewer examples: as soon as `is_enough` holds for their number.
    """
    first = next(captures)
    capacity = _MAX_PIXELS // first.mosaic.values.size
    examples = deque([prepare_example(first, rng)], capacity)
    while len(examples) < min(_FIRST_EXAMPLES, capacity) and not is_enough(len(examples)):
        examples.append(prepare_example(next(captures), rng))
    crops = []
    for count in itertools.count(1):
        if count % _CROPS_PER_EXAMPLE == 0:
            examples.append(prepare_example(next(captures), rng))
        # While there are few examples, the newer ones are preferred, so that all are used alike.
        power = 0.5 if len(examples) < capacity else 1
        example = examples[int(len(examples) * rng.random() ** power)]
        # Crops start at multiples of 4 pixels, as the network's cells do in a frame.
        top, left = 2 * rng.integers((len(example.detail) - _CROP_CELLS) // 2 + 1, size=2)
        crops.append(
            [array[top : top + _CROP_CELLS, left : left + _CROP_CELLS] for array in example]
        )
        if len(crops) == size:
            yield Example(*map(np.stack, zip(*crops, strict=True)))
            crops = []
