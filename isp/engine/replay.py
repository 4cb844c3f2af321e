"""Repeat the run that a run.json records, and report what differs."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..files.paths import is_pipe
from ..files.results.destinations import RECORD_NAME, list_run_inputs
from ..files.results.output_folder import OutputFolder
from ..files.text import read_text
from ..graph.named_files import replace_paths
from ..graph.pipeline import graph_from_dict
from ..graph.registry import get_stage_summaries
from ..support import limits
from ..support.errors import IspError
from ..support.progress import Progress
from .executor import Plan
from .record import VERSION, decode_recorded_profile
from .runner import Result, prepare_inputs, run_plan
from .streams import Stream


def replay(
    path: Path,
    moved: Mapping[str, Path],
    progress: Progress | None = None,
    out: OutputFolder | None = None,
) -> tuple[Result | Stream, dict[str, Any]]:
    """Run a record again. Returns the new result and the old record.

    `moved` has the new paths of files that have moved: of an input by its name, and of a file that
    a setting names by NODE.KEY. `out` is where the result will be saved, to check that it can be.
    """
    try:
        old = json.loads(read_text(path, limits.TABLE_BYTES))
        if old["version"] > VERSION:
            raise IspError(f"{path}: a newer release wrote this. Upgrade rgbir-isp.")
        _check_replayable(path, old)
        written = [Path(f).name for item in old["outputs"].values() for f in item.get("files", ())]
        files = {name: moved.get(name) or item["file"] for name, item in old["inputs"].items()}
        outputs = {name: item["from"] for name, item in old["outputs"].items()}
        named = {key: item["file"] for key, item in _list_setting_files(old).items()}
        new_paths = {named[key]: str(moved[key].absolute()) for key in named.keys() & moved.keys()}
        moved = {name: file for name, file in moved.items() if name not in named}
        for key, was in named.items():
            if was not in new_paths and not Path(was).exists():
                raise IspError(f"{path}: {key} is no longer at {was}. Give --input {key}=FILE.")
        nodes = replace_paths(old["nodes"], new_paths)
        plain = {"inputs": dict.fromkeys(files), "nodes": nodes, "outputs": outputs}
        graph = graph_from_dict(plain, old["pipeline"], str(path))
        sensor = decode_recorded_profile(old)
    except IspError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError):
        raise IspError(
            f"{path}: not a run record, or a damaged one. Give a run's run.json."
        ) from None
    for name, file in files.items():
        if not file or not (Path(file).exists() or is_pipe(Path(file))):
            where = f"is no longer at {file}" if file else "was an array or a pipe"
            raise IspError(f"{path}: the input '{name}' {where}. Give --input {name}=FILE.")
    plan = Plan(graph, prepare_inputs({**files, **moved}, sensor), None, None)
    if out:
        out.protect(list_run_inputs(plan.recorder.record))
        out.check(filter(Path.is_file, (out.path / name for name in (RECORD_NAME, *written))))
    return Stream(plan, progress) if plan.per_frame else Result(*run_plan(plan, progress)), old


def _check_replayable(path: Path, record: Mapping[str, Any]) -> None:
    """Raise if this is a comparison's result, or if the run used a stage that is not here."""
    if "variants" in record:
        raise IspError(
            f"{path}: this is a comparison's result, not a run record. To repeat it, run "
            "`isp compare` again."
        )
    used = {str(node["stage"]) for node in record["nodes"].values()}
    if missing := sorted(used - get_stage_summaries().keys()):
        raise IspError(
            f"{path}: the run used the unknown stage '{missing[0]}'. Give its file with --plugin "
            "FILE.py, as for that run, or install the package that has it."
        )


def _list_setting_files(record: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    return {
        f"{name}.{key}": item
        for name, node in record["nodes"].items()
        for key, item in node.get("files", {}).items()
    }


def save_in_recorded_formats(
    result: Result | Stream, old: Mapping[str, Any], out: Path
) -> list[Path]:
    """Write a replay as the old run was written: a stream at the same rate and length."""
    if isinstance(result, Result):
        return result.save(out, format=_get_recorded_formats(old))
    rate = next((o["frame_rate"] for o in old["outputs"].values() if "frame_rate" in o), None)
    ran = old.get("stream", {})
    max_frames = None if ran.get("complete", True) else ran.get("frames")
    return result.write(out, _get_recorded_formats(old), rate, max_frames=max_frames)


def _get_recorded_formats(record: Mapping[str, Any]) -> dict[str, list[str]] | None:
    """The formats in which a record's outputs were written."""
    return {
        n: item["formats"] for n, item in record["outputs"].items() if "formats" in item
    } or None


def compare_records(old: Mapping[str, Any], new: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """The names of the outputs that differ, and a sentence on each possible cause."""
    outputs = [
        n for n, item in old["outputs"].items() if item["sha256"] != new["outputs"][n]["sha256"]
    ]
    causes = [
        f"{name} was {was} and is {new['software'].get(name)}"
        for name, was in old["software"].items()
        if was != new["software"].get(name)
    ]
    for name, item in old["inputs"].items():
        if len({item["sha256"], new["inputs"][name]["sha256"]} - {None}) > 1:
            causes.append(f"the input '{name}' has changed: {new['inputs'][name]['file']}")
    before = _list_setting_files(old)
    for key, item in _list_setting_files(new).items():
        if before.get(key, item)["sha256"] != item["sha256"]:
            causes.append(f"the file of {key} has changed: {item['file']}")
    if outputs and old.get("fresh_kernels"):
        causes.append(
            "the record is marked fresh_kernels: that run compiled kernels, and its release "
            "rounded differently when it did so"
        )
    # A node whose output was empty, and so left out, is recorded but does not run again.
    nodes = {name: node for name, node in old["nodes"].items() if name in new["nodes"]}
    changed = [n for n, node in nodes.items() if node["code"] != new["nodes"][n]["code"]]
    if changed:
        causes.append(f"the code has changed for the nodes {', '.join(changed)}")
    for name, node in nodes.items():
        if node.get("sha256", now := new["nodes"][name].get("sha256")) != now:
            causes.append(f"the first recorded result that differs is that of the node '{name}'")
            break
    return outputs, causes
