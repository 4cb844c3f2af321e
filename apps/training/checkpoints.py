"""The files of a training: its weights, and the checkpoint from which it resumes.

A checkpoint is a weights file in float32. The folder is locked only while a file is written, so
that several trainings can share it.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from isp import IspError
from isp.files.profiles.tables import read_weights_bytes
from isp.files.results.destinations import follow_link
from isp.files.results.output_folder import SHORT_WAIT_SECONDS, OutputFolder, open_output_folder
from isp.plugins.learned.weights_file import Weights, decode_weights, encode_weights

from ..dataset.manifest import describe_difference


def read_weights(path: Path) -> Weights:
    return decode_weights(read_weights_bytes(path).tobytes(), path)


class TrainingFiles:
    """`out`, and NAME.checkpoint.npz beside it. Raises at once unless both may be written."""

    def __init__(self, out: Path, inputs: Sequence[Path]) -> None:
        self.out, self._inputs = follow_link(out), inputs
        self.checkpoint = self.out.with_name(f"{self.out.stem}.checkpoint.npz")
        with self._open_folder() as folder:
            folder.check([self.out, self.checkpoint])

    def read_checkpoint(self, settings: Mapping[str, Any]) -> Weights | None:
        """The weights of an unfinished training. Raises if that had other settings."""
        if not self.checkpoint.exists():
            return None
        weights = read_weights(self.checkpoint)
        if difference := describe_difference(weights.training.get("settings", {}), settings):
            raise IspError(
                f"{self.checkpoint}: this unfinished training has other settings: {difference}. "
                "Give the same ones to resume it, delete it to start again, or choose another "
                "--out."
            )
        return weights

    def is_finished(self, record: Mapping[str, Any]) -> bool:
        """Whether `out` is the result of a training with all these entries in its record."""
        with suppress(IspError):  # there is no such file, or another command wrote it
            found = read_weights(self.out).training
            return all(found.get(key) == value for key, value in record.items())
        return False

    def write_checkpoint(self, weights: Weights) -> None:
        with self._open_folder() as folder:
            folder.write(self.checkpoint, encode_weights(weights, np.float32))

    def write_result(self, weights: Weights) -> None:
        """Write `out`, and only then remove the checkpoint."""
        with self._open_folder() as folder:
            folder.write(self.out, encode_weights(weights))
            folder.remove([self.checkpoint])

    def _open_folder(self) -> AbstractContextManager[OutputFolder]:
        return open_output_folder(self.out.parent, self._inputs, SHORT_WAIT_SECONDS)
