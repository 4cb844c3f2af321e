"""`isp.stream` and its `Stream`, which yields or writes results frame by frame."""

import itertools
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

from ..files.results.output_folder import OutputFolder
from ..graph.pipeline import load_graph
from ..model.frame_log import FrameLog, FrameLogJoiner
from ..model.metrics import Metrics, average_over_frames
from ..model.sensor import Sensor
from ..support.errors import IspError
from ..support.progress import Progress
from .executor import Plan
from .frame_loop import FrameLoop
from .hashing import hash_file
from .planned_files import open_run_folder
from .runner import Formats, Result, convert_to_video_frame, prepare_inputs


class Stream(Iterator[Result]):
    """A `Result` for each frame, computed when it is asked for; see `stream`.

    `record` is the whole run's, and is complete once the last frame has come or after `close()`.
    `count` is the number of frames, or None if they come from a pipe or an iterator.
    `written` is the number that `save` has written.
    """

    def __init__(self, plan: Plan, progress: Progress | None = None) -> None:
        self._loop = FrameLoop(plan, progress)
        self._frames = self._loop.run_frames()
        self.record: dict[str, Any] = plan.recorder.record
        self.count = self._loop.count
        self.written = 0
        self._stop = threading.Event()
        self._hashing = threading.Thread(target=self._hash_inputs, daemon=True)
        self._hashing.start()

    @property
    def done(self) -> int:
        """The frames computed so far."""
        return self._loop.done

    def __next__(self) -> Result:
        return Result(self._loop.fixed | self._compute_next_frame(), self.record)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        total = f" of {self.count}" if self.count else ""
        return f"<Stream of {self.record['pipeline']}: {self.done}{total} frames done>"

    def close(self) -> None:
        """Stop before the last frame."""
        self._stop.set()
        self._frames.close()

    def save(
        self, folder: str | Path, *, format: Formats = None, frame_rate: float | None = None
    ) -> list[Path]:
        """Write the frames that remain, and run.json, as `isp run` does; return the files.

        If the run fails or is interrupted, the frames that it finished are kept, with their record.
        `frame_rate` is in frames per second, for y4m and mp4.
        """
        return self.write(Path(folder), format, frame_rate)

    def write(
        self,
        folder: Path | None,
        format: Formats,
        frame_rate: float | None,
        pipe: BinaryIO | None = None,
        max_frames: int | None = None,
    ) -> list[Path]:
        """As `save`, but the frames may go to a `pipe`, and may stop after `max_frames`."""
        opening = open_run_folder(folder, self._loop.plan, format) if folder else nullcontext()
        with opening as out:
            return self._write_into(out, format, frame_rate, pipe, max_frames)

    def _write_into(
        self,
        folder: OutputFolder | None,
        format: Formats,
        frame_rate: float | None,
        pipe: BinaryIO | None,
        max_frames: int | None,
    ) -> list[Path]:
        from ..files.results.clips import ClipWriters  # image codecs are slow to import
        from ..files.results.writer import resolve_formats, write_results

        self._loop.may_overlap = max_frames is None
        wanted = resolve_formats(self._loop.plan.outputs, format)
        rate = frame_rate or self._loop.frame_rate
        writers = ClipWriters(folder, wanted, rate, convert_to_video_frame, pipe)
        measured: dict[str, list[Metrics]] = {}
        logs: dict[str, FrameLogJoiner] = {}
        paths: list[Path] = []
        try:
            with closing(self), writers:
                for frame in itertools.islice(iter(self._compute_next_frame, None), max_frames):
                    numbers = {n: v for n, v in frame.items() if isinstance(v, Metrics | FrameLog)}
                    if pipe and any(isinstance(v, FrameLog) for v in numbers.values()):
                        raise IspError("--out - takes a picture, not a table. Give --out a folder.")
                    writers.add({n: v for n, v in frame.items() if n not in numbers})
                    for name, value in numbers.items():
                        if isinstance(value, Metrics):
                            measured.setdefault(name, []).append(value)
                        else:
                            logs.setdefault(name, FrameLogJoiner()).add(value)
        finally:
            self.written = writers.count
            if folder is not None and writers.is_intact and writers.count + len(measured | logs):
                if "stream" in self.record and writers.count:
                    self.record["stream"]["frames"] = writers.count
                rest = self._loop.fixed | {
                    n: average_over_frames(each) for n, each in measured.items()
                }
                rest |= {name: joiner.join() for name, joiner in logs.items()}
                formats = {name: wanted[name] for name in rest if name in wanted}
                paths = write_results(
                    folder.path,
                    rest,
                    self.record,
                    formats,
                    convert_to_video_frame,
                    writers.describe_outputs(),
                )
        return writers.paths + paths

    def _compute_next_frame(self) -> dict[str, Any]:
        try:
            return next(self._frames)
        except StopIteration:
            self._hashing.join()
            raise

    def _hash_inputs(self) -> None:
        for item in self.record["inputs"].values():
            if item["file"]:
                with suppress(OSError):  # the reading stage reports it
                    item["sha256"] = hash_file(Path(item["file"]), self._stop)


def stream(
    pipeline: str | Path,
    inputs: Mapping[str, Any] | None = None,
    *,
    sensor: str | Path | Mapping[str, Any] | Sensor | None = None,
    settings: Mapping[str, Any] | None = None,
    only: str | Collection[str] | None = None,
    progress: Progress | None = None,
) -> Stream:
    """Run a pipeline such as `video` frame by frame, and return an iterator of its results.

    The arguments are those of `run`. The frames may be any iterable of arrays, mosaics, files or
    bytes. One frame is taken from it for each result, so it may be endless.
    """
    graph = load_graph(pipeline, settings or {})
    given = prepare_inputs(inputs or {}, sensor, as_stream=True)
    plan = Plan(graph, given, [only] if isinstance(only, str) else only, None)
    if not plan.per_frame:
        raise IspError(
            f"{pipeline}: this is not a stream, since none of its nodes runs for each frame. "
            "Use isp.run, or a stream such as `video`."
        )
    return Stream(plan, progress)
