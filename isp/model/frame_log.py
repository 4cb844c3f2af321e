"""A table with a row for each frame of a stream, such as what its meter chose."""

from array import array
from collections.abc import Iterable

import numpy as np

from .value_types import value_type


@value_type
class FrameLog:
    """Equally long columns of numbers. A stage gives one row, and a run joins the frames' rows.

    columns: By name. They become NAME.csv, after a first column `frame`.
    words: For a column that holds indices, the words that they stand for.
    plots: The panels of NAME.png: each one's label, and the names of its columns.
    """

    columns: dict[str, np.ndarray]
    words: dict[str, tuple[str, ...]]
    plots: dict[str, tuple[str, ...]]


class FrameLogJoiner:
    """Gathers the rows of a stream's logs, in 8 bytes for each number."""

    def __init__(self, logs: Iterable[FrameLog] = ()) -> None:
        self._columns: dict[str, array[float]] = {}
        self._last = FrameLog({}, {}, {})
        for log in logs:
            self.add(log)

    def add(self, log: FrameLog) -> None:
        self._last = log
        for name, column in log.columns.items():
            self._columns.setdefault(name, array("d")).extend(column.astype(float).tolist())

    def join(self) -> FrameLog:
        columns = {name: np.array(column) for name, column in self._columns.items()}
        return FrameLog(columns, self._last.words, self._last.plots)
