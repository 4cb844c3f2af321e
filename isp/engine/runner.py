"""`isp.run` and its `Result`."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..files.paths import get_file_size, is_pipe
from ..files.profiles.reader import load_sensor
from ..graph.graph import SENSOR, Graph
from ..graph.pipeline import load_graph
from ..graph.registry import get_stage
from ..model.frame_log import FrameLog, FrameLogJoiner
from ..model.metrics import Metrics, average_over_frames
from ..model.sensor import Sensor
from ..model.sequences import make_sequence
from ..model.value_types import is_value
from ..model.values import Image, Mosaic, Scene, Source, Value
from ..model.video import VideoFrame
from ..support import markup
from ..support.errors import IspError
from ..support.notebook import show_notebook_progress
from ..support.progress import Progress
from .cache import DiskCache
from .executor import Plan, Store, run_nodes
from .frame_loop import FrameLoop
from .hashing import hash_file

Formats = str | Mapping[str, Sequence[str]] | None
_SHOWN_SIDE = 400  # pixels; chosen so that two pictures fit side by side in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class Result(Mapping[str, Any]):
    """A run's outputs by name. `record` is what run.json holds."""

    _outputs: dict[str, Value]
    record: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def __repr__(self) -> str:
        outputs = ", ".join(self._outputs)
        return f"<Result of {markup.truncate(f'{self._pipeline}: {outputs}', 280)}>"

    @property
    def _pipeline(self) -> str:
        return Path(self.record.get("pipeline", "a pipeline")).name

    def _repr_html_(self) -> str:
        from ..files.display.notebook_html import render_metrics, render_value

        measured = {name: value for name, value in self.items() if isinstance(value, Metrics)}
        views = [
            render_value(v, name, _SHOWN_SIDE) for name, v in self.items() if name not in measured
        ]
        title = f"Result of {self._pipeline}"
        return markup.render_block(
            title, markup.render_row(views), render_metrics(measured.values())
        )

    def save(self, folder: str | Path, *, format: Formats = None) -> list[Path]:
        """Write each output and run.json into `folder`, as `isp run` does, and return the files.

        `format` is one format for all outputs, or a mapping from the outputs to write to their
        formats.
        """
        from ..files.results.writer import write_results  # image codecs are slow to import

        return write_results(
            Path(folder), self._outputs, self.record, format, convert_to_video_frame
        )


def run(
    pipeline: str | Path,
    inputs: Mapping[str, str | Path | np.ndarray | Value | Scene] | None = None,
    *,
    sensor: str | Path | Mapping[str, Any] | Sensor | None = None,
    settings: Mapping[str, Any] | None = None,
    only: str | Collection[str] | None = None,
    cache: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Run a shipped pipeline or a YAML file on files, arrays or values.

    settings: Maps "NODE.KEY" to a value. "NODE.stage" takes a stage or its name.
    only: The outputs wanted; by default all.
    cache: Keep and reuse nodes' results on disk, as `isp run` does.
    progress: Called with the running node and the fraction of the run done. Without it, a notebook
        shows a bar.

    A stream's outputs are returned whole, each as a `Clip` in memory. For long ones, use `stream`.
    """
    graph, given = load_graph(pipeline, settings or {}), prepare_inputs(inputs or {}, sensor)
    wanted = [only] if isinstance(only, str) else only
    with show_notebook_progress(progress) as report:
        return Result(*execute(graph, given, wanted, DiskCache() if cache else None, report))


def execute(
    graph: Graph,
    given: dict[str, Any],
    only: Collection[str] | None,
    store: Store | None = None,
    progress: Progress | None = None,
    warm: bool = False,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Plan and run a graph. Returns its outputs and the run's record."""
    return run_plan(Plan(graph, given, only, store), progress, warm)


def run_plan(
    plan: Plan, progress: Progress | None, warm: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Run a plan. Returns its outputs and the run's record.

    For a stream, each picture output holds all its frames, and metrics are means over the frames.
    """
    if not plan.per_frame:
        values = run_nodes(plan, list(plan.outputs.values()), progress, warm)
        outputs = {name: values[plan.graph.key(link)] for name, link in plan.outputs.items()}
        return plan.drop_absent_outputs(outputs), plan.recorder.finish()
    loop = FrameLoop(plan, progress, warm)
    frames, outputs = list(loop.run_frames()), dict(loop.fixed)
    for name, first in frames[0].items():
        each = [frame[name] for frame in frames]
        if isinstance(first, Metrics):
            outputs[name] = average_over_frames(each)
        elif isinstance(first, FrameLog):
            outputs[name] = FrameLogJoiner(each).join()
        else:
            outputs[name] = make_sequence(each, loop.frame_rate)
    record = plan.recorder.record
    for item in record["inputs"].values():
        if item["file"] and not item["sha256"]:
            item["sha256"] = hash_file(Path(item["file"]))
    return {name: outputs[name] for name in plan.outputs}, record


def convert_to_video_frame(image: Image) -> VideoFrame:
    """Convert to Y′CbCr for the video writers, by a stage: the core holds no image algorithm."""
    return get_stage("to_ycbcr").run(image)


def prepare_inputs(
    inputs: Mapping[str, Any], sensor: Any, as_stream: bool = False
) -> dict[str, Any]:
    """Wrap each input in a `Source`, check that files exist, and add the loaded sensor."""
    given: dict[str, Any] = {
        n: Source(_normalise_input(item, as_stream), n) for n, item in inputs.items()
    }
    if SENSOR in given:
        raise IspError("The sensor is not one of the inputs. Give it with --sensor.")
    for source in given.values():
        if isinstance(path := source.content, Path) and not path.is_dir() and not is_pipe(path):
            get_file_size(path)
    if sensor is not None:
        given[SENSOR] = sensor if isinstance(sensor, Sensor) else load_sensor(sensor)
    return given


def _normalise_input(item: Any, as_stream: bool) -> Any:
    """A user's input as a Path, a value, an iterator of frames or an array."""
    if isinstance(item, str | Path):
        return Path(item)
    if is_value(item):
        return item
    if isinstance(item, list | tuple) and item:
        if isinstance(item[0], Mosaic | Image):
            return make_sequence(list(item), None)
        if as_stream or isinstance(item[0], str | Path | bytes):
            return iter(item)
    elif isinstance(item, Iterator) or (
        as_stream and isinstance(item, Iterable) and not hasattr(item, "__array__")
    ):
        return iter(item)
    if isinstance(item, Sequence) and any(map(is_value, item)):
        # Stacking them into one array would lose their sensor and their encoding.
        raise IspError("Give frames as a list of only mosaics, only images or only arrays.")
    return np.asarray(item)
