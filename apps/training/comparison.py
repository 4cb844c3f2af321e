"""Compare trained weights with the default restoration, on scenes that training did not see."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from isp import Image
from isp.plugins.learned.demosaic_learned import restore_learned
from isp.plugins.metrics.fidelity import psnr
from isp.plugins.restore.saturation import inpaint_saturation
from isp.studies.paired_statistics import average_by_unit, compare_paired

from ..dataset.captures import Capture
from ..dataset.shards import Shard, read_captures
from .budget import Budget

_METRICS = ("psnr_RGB", "psnr_Y", "psnr_I")  # the first that a sensor has gives the verdict
# The time that is kept for scoring the trained weights: this multiple of the estimate, and these
# seconds for writing the files and exiting. Chosen by trial.
_RESERVE_FACTOR, _RESERVE_SECONDS = 1.5, 1.5

Scores = dict[str, float]  # in dB, by metric


class Comparison:
    """Scores the default restoration at once, so that the time for the other half is known."""

    def __init__(self, shards: Iterator[Shard], cfa: tuple[str, ...], budget: Budget) -> None:
        self._captures: list[Capture] = []
        self._scenes: list[str] = []
        self._defaults: list[Scores] = []
        patches = (
            patch
            for shard in shards
            for patch in zip(read_captures(shard, cfa), shard["scene"].tolist(), strict=True)
        )
        began = None
        for capture, scene in patches:
            self._captures.append(replace(capture, mosaic=inpaint_saturation(capture.mosaic)))
            self._scenes.append(scene)
            self._defaults.append(_score_capture(self._captures[-1], None))
            began = began or time.monotonic()  # the first patch also loads the kernels
            if budget.has_enough_scenes(len(self._scenes), time.monotonic() - began):
                break

    def estimate_seconds(self, weights: bytes) -> float:
        """The time to keep for `report`, from a trial with any weights for this tile."""
        _score_capture(self._captures[0], weights)  # loads the network's kernels
        began, trials = time.monotonic(), self._captures[:3]
        for capture in trials:
            _score_capture(capture, weights)
        each = (time.monotonic() - began) / len(trials)
        return _RESERVE_FACTOR * each * len(self._captures) + _RESERVE_SECONDS

    def report(self, weights: bytes) -> tuple[list[str], str]:
        """The lines of a table, and the verdict: better, worse, unclear or same."""
        trained = [_score_capture(capture, weights) for capture in self._captures]
        lines = [
            f"On {len(set(self._scenes))} simulated scenes that training did not see, in dB:",
            f"{'':9} default  trained  difference, with its 95% interval",
        ]
        verdicts = []
        for name in _METRICS:
            # A patch whose truth is black has no score.
            if scored := [n for n, scores in enumerate(trained) if name in scores]:
                scenes = [self._scenes[n] for n in scored]
                old, new = (
                    average_by_unit([scores[n][name] for n in scored], scenes)
                    for scores in (self._defaults, trained)
                )
                difference = compare_paired(new, old)
                verdicts.append(difference.get_verdict("higher") if len(old) > 1 else "unclear")
                means = f"{old.mean():7.2f}  {new.mean():7.2f}"
                lines.append(f"{name:9} {means}  {difference}  {verdicts[-1]}")
        return lines, next(iter(verdicts), "unclear")


def _score_capture(capture: Capture, weights: bytes | None) -> Scores:
    """Restore a patch as `develop` would, with a weights file's bytes or else by default."""
    content = None if weights is None else np.frombuffer(weights, np.uint8)
    sensor = replace(capture.mosaic.sensor, weights=content)
    restored = restore_learned(replace(capture.mosaic, sensor=sensor))
    truth = Image(capture.truth.transpose(1, 2, 0), sensor.bands, colour_space="sensor")
    return dict(psnr(restored, truth).values)
