"""Take a run's output folder before the run starts, so that a clash is found before the work."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..files.results.destinations import RECORD_NAME, list_run_inputs
from ..files.results.output_folder import OutputFolder, open_output_folder
from ..model.frame_log import FrameLog
from ..model.metrics import Metrics
from ..model.values import Image, Mosaic
from .executor import Plan


@contextmanager
def open_run_folder(
    path: Path, plan: Plan, format: str | Mapping[str, Sequence[str]] | None
) -> Iterator[OutputFolder]:
    """Lock the folder, and check those files whose names follow from the plan and the `format`.

    An image's default format depends on its encoding, so that file is checked once it is computed.
    A sequence's files are checked at its first frame.
    """
    names = [RECORD_NAME]
    for name, link in plan.outputs.items():
        kind = plan.graph.get_type(link)
        formats = format.get(name, ()) if isinstance(format, Mapping) else [format]
        if kind is Metrics and formats:
            names += [f"{name}.json", f"{name}.about.json"]
        elif kind is FrameLog and formats:
            names += [f"{name}.csv", f"{name}.png"]
        elif kind in (Image, Mosaic) and not plan.per_frame:
            names += [f"{name}.{each.rstrip('168')}" for each in formats if each]
    with open_output_folder(path, list_run_inputs(plan.recorder.record)) as folder:
        folder.check(path / name for name in names)
        yield folder
