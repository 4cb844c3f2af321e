"""One run of `isp train`: start or resume, take the steps, and save checkpoints."""

import itertools
import sys
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from isp import IspError, Sensor, warn
from isp.model.encoding import hash_value
from isp.plugins.learned.correction import find_alignment
from isp.plugins.learned.network_choice import find_shipped_weights, read_shipped_weights
from isp.plugins.learned.unet import PIXEL_MULTIPLE
from isp.plugins.learned.weights_file import Weights, encode_weights
from isp.support.progress import Progress

from ..dataset.captures import Capture
from ..dataset.shards import read_captures
from .budget import Budget
from .checkpoints import TrainingFiles, read_weights
from .comparison import Comparison
from .examples import MIN_SIDE
from .fit import fit_network
from .patches import MadePatches, align_shard
from .torch_layers import TorchLayers, draw_initial_weights

_CHECKPOINT_SECONDS = 60  # the most that a power cut loses; chosen by eye
_FINE_TUNING_RATE = 0.4  # of the learning rate, unless the start is random; chosen by eye
_AVERAGED_STEPS = 200  # of the loss that is shown; chosen by eye


def choose_start(start: str, sensor: Sensor, rng: np.random.Generator) -> tuple[str, Weights]:
    """The name and the weights that `--start` stands for."""
    if start == "random":
        return start, Weights(draw_initial_weights(rng), sensor.cfa, len(sensor.bands))
    if start != "shipped":
        return Path(start).name, read_weights(Path(start))
    name = find_shipped_weights(sensor) or ("rgbir-4x4" if len(sensor.bands) == 4 else "bayer")
    return f"shipped {name}", read_shipped_weights(name)


def run_training(
    patches: MadePatches,
    start: str,
    seed: int,
    budget: Budget,
    files: TrainingFiles,
    progress: Progress,
) -> tuple[Weights, Comparison]:
    """Write the trained weights, unless the same training has, and return them as written."""
    sensor, rng = patches.recipe.sensor, np.random.default_rng(seed)
    name, initial = choose_start(start, sensor, rng)
    settings = patches.describe() | {"training_seed": seed, "start": name}
    settings["start_sha256"] = hash_value(initial.arrays)
    asked = {"settings": settings, "minutes": budget.minutes, "max_steps": budget.steps}
    if earlier := files.read_checkpoint(settings):
        weights = replace(earlier, training={**earlier.training, **asked})
        budget.resume(earlier.training["seconds"], earlier.training["progress"])
        rng = np.random.default_rng([seed, earlier.training["steps"], 2])  # no shard's seed
        _print_note(f"Resuming from {files.checkpoint}, at step {earlier.training['steps']}.")
    else:
        record = asked | {"steps": 0, "shards": 0}
        weights = Weights(initial.arrays, _choose_tile(patches, initial), len(sensor.bands), record)

    progress("scoring the default", 0)
    comparison = Comparison(patches.iterate_validation_shards(), sensor.cfa, budget)
    if not earlier and files.is_finished(asked):
        _print_note(f"{files.out} is the result of this very training. Delete it to train again.")
    else:
        training = _Training(weights, patches, budget, files)
        budget.begin_steps(comparison.estimate_seconds(encode_weights(weights)))
        training.run(rng, progress)
    return read_weights(files.out), comparison


def _choose_tile(patches: MadePatches, initial: Weights) -> tuple[str, ...]:
    """The tile to train in: the phase that `initial` knows, if the patches can be cut to it."""
    cfa = patches.recipe.sensor.cfa
    has_room = patches.recipe.side >= MIN_SIDE + PIXEL_MULTIPLE
    return initial.cfa if has_room and find_alignment(cfa, initial.cfa) else cfa


def _print_note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class _Training:
    """Trains `weights` further. Their record has the `steps` and the `shards` used so far."""

    def __init__(
        self, weights: Weights, patches: MadePatches, budget: Budget, files: TrainingFiles
    ) -> None:
        self._start, self._patches, self._budget, self._files = weights, patches, budget, files
        self._layers = TorchLayers(weights.arrays)
        self._record: dict[str, Any] = dict(weights.training)

    def run(self, rng: np.random.Generator, progress: Progress) -> None:
        """Take the steps and write the result. Whatever interrupts that leaves a checkpoint."""
        try:
            self._take_steps(rng, progress)
            self._files.write_result(self._export_weights())
        except BaseException:
            if self._record["steps"] and self._save_checkpoint():
                _print_note(f"Saved {self._files.checkpoint}. The same command resumes.")
            raise

    def _take_steps(self, rng: np.random.Generator, progress: Progress) -> None:
        record, losses = self._record, deque[float](maxlen=_AVERAGED_STEPS)
        last_saved, captures = time.monotonic(), self._iterate_captures()
        progress("preparing examples", self._budget.measure_progress(record["steps"]))
        rate = 1.0 if record["settings"]["start"] == "random" else _FINE_TUNING_RATE
        for loss in fit_network(self._layers, captures, self._budget, rng, record["steps"], rate):
            losses.append(loss)
            record["steps"] += 1
            record["loss"] = round(sum(losses) / len(losses), 4)
            done = self._budget.measure_progress(record["steps"])
            progress(f"step {record['steps']}, loss {record['loss']:.3f}", done)
            if time.monotonic() - last_saved >= _CHECKPOINT_SECONDS:
                self._save_checkpoint()
                last_saved = time.monotonic()

    def _iterate_captures(self) -> Iterator[Capture]:
        """Endless patches in the weights' phase, from the first shard that is not yet used."""
        alignment = find_alignment(self._patches.recipe.sensor.cfa, self._start.cfa)
        assert alignment is not None
        for number in itertools.count(self._record["shards"]):
            shard = align_shard(self._patches.get_training_shard(number), alignment)
            self._record["shards"] = number + 1
            yield from read_captures(shard, self._start.cfa)

    def _export_weights(self) -> Weights:
        done = self._budget.measure_progress(self._record["steps"])
        record = self._record | {"seconds": round(self._budget.seconds_used, 1), "progress": done}
        return replace(self._start, arrays=self._layers.export_weights(), training=record)

    def _save_checkpoint(self) -> bool:
        """Whether it could be written. A full or busy folder must not end the training."""
        try:
            self._files.write_checkpoint(self._export_weights())
        except IspError as error:
            warn(f"no checkpoint was saved: {error}")
            return False
        return True
