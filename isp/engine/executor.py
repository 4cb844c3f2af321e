"""Run a graph's nodes: only those that are needed and not cached, freeing values after use."""

import json
import secrets
import time
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..files.paths import is_pipe
from ..graph.code_hash.nodes import NodeCode, count_loaded_code
from ..graph.graph import SENSOR, Graph, Link, Node
from ..model.display import exact_repr
from ..model.encoding import hash_value
from ..model.metrics import Metrics
from ..model.sensor import Sensor
from ..model.sequences import LazyFrames, is_arriving
from ..model.value_types import is_absent
from ..model.values import Image
from ..support.auto_parameters import collect_used
from ..support.errors import IspError, collect_warnings, warn
from ..support.progress import Progress, listen_to_progress
from .cache import CacheEntry, DiskCache
from .hashing import describe_setting_files
from .overflow import explain_failure, is_finite, is_reported, report_non_finite, watch_frames
from .record import Recorder, describe_sensor

Store = DiskCache | dict[str, CacheEntry]
# The prefix of a random key, given to a node whose code or input cannot be hashed, and to every
# node downstream of it. Such a result is never written to disk.
_UNCACHEABLE = "-"


class Plan:
    """The nodes that the outputs `only` need, their cache keys, and the record to be filled in.

    given: The pipeline's inputs and the sensor, from `prepare_inputs`.
    store: Where results are looked up and kept, or None.
    stamps: For many quick runs in one process, with a store in memory. For each of `given`, a
        text that changes whenever it does. No file, code or result is then hashed.
    is_for_files: Drop `noise` and `blown` from final images to save memory: no output format
        stores them.
    """

    def __init__(
        self,
        graph: Graph,
        given: dict[str, Any],
        only: Collection[str] | None,
        store: Store | None,
        stamps: dict[str, str] | None = None,
        is_for_files: bool = False,
    ) -> None:
        self.graph, self.given, self.is_for_files = graph, given, is_for_files
        self.steps, self.outputs = graph.plan(given, only)
        self.per_frame = graph.find_per_frame_nodes(self.steps)
        # A stream does not use the disk cache, since a clip may be larger than all of it. So its
        # inputs need no key in advance, and are hashed while it runs.
        self.store = None if self.per_frame and not isinstance(store, dict) else store
        self.codes = {node.name: NodeCode(node) for node in self.steps if stamps is None}
        hashes = {name: code.hash for name, code in self.codes.items()}
        hash_later = bool(self.per_frame) and self.store is None
        self.recorder = Recorder(
            graph.label, given, self.steps, self.outputs, hashes, hash_later, stamps is None
        )
        self.keys = self._compute_input_keys() if stamps is None else dict(stamps)
        for node in self.steps:
            key = self._compute_node_key(node, is_in_memory=isinstance(store, dict))
            self.keys[node.name] = self.recorder.record["nodes"][node.name]["key"] = key

    def drop_absent_outputs(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The outputs' values without the empty pictures, which also leave the plan and its record.

        Raises if no output is left.
        """
        for name in [name for name in self.outputs if is_absent(values.get(name))]:
            if len(self.outputs) == 1:
                raise IspError(
                    f"{self.graph.label}: the output '{name}' is empty, as an infrared picture is "
                    "if the sensor has no I band. Ask for another output."
                )
            del self.outputs[name], self.recorder.record["outputs"][name]
        return {name: value for name, value in values.items() if name in self.outputs}

    def _compute_input_keys(self) -> dict[str, str]:
        record = self.recorder.record
        keys = {
            name: hash_value([item["sha256"], item["name"]]) if item["sha256"] else _draw_key()
            for name, item in record["inputs"].items()
        }
        return keys | {SENSOR: hash_value(record["profile"])}

    def _compute_node_key(self, node: Node, is_in_memory: bool) -> str:
        """Hash the node's code and settings with its sources' keys, and so with all upstream."""
        record = self.recorder.record
        recorded = record["nodes"][node.name]
        links = {port: self.graph.key(node.links[port]) for port in recorded["inputs"]}
        sources = {port: [self.keys[source], output] for port, (source, output) in links.items()}
        # Within one process, a stage that cannot be hashed is still known by its identity.
        code = recorded["code"] or (is_in_memory and [id(node.stage), exact_repr(node.settings)])
        if not code or any(key.startswith(_UNCACHEABLE) for key, _ in sources.values()):
            return _draw_key()
        settings = [recorded["settings"], recorded.get("files")]
        return hash_value([node.stage.name, code, settings, sources, record["software"]])


def _draw_key() -> str:
    return _UNCACHEABLE + secrets.token_hex(8)


class _UnknownOrigin(Exception):
    """A result is not finite, and the quick checks have missed the node that first made it so."""


def run_nodes(
    plan: Plan, wanted: Collection[Link], progress: Progress | None, warm: bool
) -> dict[tuple[str, str], Any]:
    """Compute the values of the `wanted` links, and return them by `Graph.key`.

    None of them may come from a node that runs for each frame. `warm` is as for `run_node`.

    The wanted values are checked for NaN and infinity in full, and the others by a quick sample.
    If that does not show which node made them, the nodes are run again and all checked in full.
    """
    try:
        values = _run_steps(plan, wanted, progress, warm, is_tracing=False)
    except _UnknownOrigin:
        values = None  # and leave the handler, whose traceback holds the first run's arrays
    if values is None:
        values = _run_steps(plan, wanted, progress, warm, is_tracing=True)
    for key in set(map(plan.graph.key, plan.outputs.values())):
        if isinstance(frames := values.get(key), LazyFrames):
            values[key] = watch_frames(plan.graph.nodes[key[0]], frames)
    return values


def _run_steps(
    plan: Plan, wanted: Collection[Link], progress: Progress | None, warm: bool, is_tracing: bool
) -> dict[tuple[str, str], Any]:
    """`run_nodes`, once. With `is_tracing`, each node is run anew and checked in full."""
    graph, recorder, wanted_keys = plan.graph, plan.recorder, set(map(plan.graph.key, wanted))
    steps, cached = _look_up_results(plan, wanted, None if is_tracing else plan.store)
    links = [link for node in steps if node.name not in cached for link in node.links.values()]
    uses_left = Counter(map(graph.key, [*links, *wanted]))
    final_uses = Counter(map(graph.key, wanted if plan.is_for_files and not plan.per_frame else ()))
    values = {(name, ""): value for name, value in plan.given.items()}
    finished: dict[str, CacheEntry] = {}  # without their values, so that those can be freed
    unverified: set[str] = set()  # nodes whose key may not describe what really ran
    report = progress or (lambda *_: None)

    def take_value(link: Link) -> Any:
        key = graph.key(link)
        uses_left[key] -= 1
        return values.get(key) if uses_left[key] else values.pop(key, None)

    def needs_report(node: Node, entry: CacheEntry) -> bool:
        return not is_reported(entry.warnings) and not all(
            is_finite([value], is_quick=not is_tracing and (node.name, output) not in wanted_keys)
            for output, value in entry.values.items()
        )

    def compute_entry(index: int, node: Node) -> CacheEntry:
        key, sources = plan.keys[node.name], [link.source for link in node.links.values()]
        ports = [take_value(node.links[p]) if p in node.links else None for p in node.stage.ports]
        is_timed = next(iter(node.stage.outputs.values())) is not Metrics
        with listen_to_progress(lambda done: report(node.name, (index + done) / len(steps))):
            entry = run_node(node, ports, key, warm and is_timed, plan.steps)
        entry = inherit_metadata(entry, [finished[name] for name in sources if name in finished])
        if needs_report(node, entry):
            if not is_tracing and not is_finite(ports) and _can_read_again(plan.given):
                raise _UnknownOrigin
            message = report_non_finite(node, ports, entry.values.values(), plan.steps)
            entry = replace(entry, warnings=(*entry.warnings, message))
        if not _verify_key(plan, node) or unverified.intersection(sources):
            unverified.add(node.name)
        is_cacheable = node.name not in unverified and not key.startswith(_UNCACHEABLE)
        if plan.store is not None and (is_cacheable or isinstance(plan.store, dict)):
            plan.store[key] = entry
        return entry

    def run_step(index: int, node: Node) -> None:
        report(node.name, index / len(steps))
        if is_cached := node.name in cached:
            entry = cached.pop(node.name)
            if needs_report(node, entry):
                raise _UnknownOrigin
            for message in entry.warnings:
                if not any(message in other.warnings for other in finished.values()):
                    warn(message)
        else:
            entry = compute_entry(index, node)
        finished[node.name] = replace(entry, values={})
        recorder.add(node, entry, is_cached)
        for output, value in entry.values.items():
            if uses_left[node.name, output]:
                values[node.name, output] = value
        for key, count in final_uses.items():  # once no further node needs them
            if uses_left[key] == count and isinstance(image := values.get(key), Image):
                values[key] = replace(image, noise=None, blown=None)

    try:
        for index, node in enumerate(steps):
            run_step(index, node)
    finally:
        recorder.hasher.wait()
    return {graph.key(link): take_value(link) for link in wanted}


def _can_read_again(given: dict[str, Any]) -> bool:
    """Whether no input is a pipe or an iterator."""
    contents = (getattr(item, "content", None) for item in given.values())
    return not any(is_pipe(c) if isinstance(c, Path) else is_arriving(c) for c in contents)


def _look_up_results(
    plan: Plan, wanted: Collection[Link], store: Store | None
) -> tuple[list[Node], dict[str, CacheEntry]]:
    """The nodes that are needed, and their cached results. A cache hit spares all upstream."""
    cached, needed = {}, {link.source for link in wanted}
    for node in reversed(plan.steps):
        if node.name in needed:
            entry = None if store is None else store.get(plan.keys[node.name])
            if entry and not any(map(is_arriving, entry.values.values())):
                cached[node.name] = entry
            else:
                needed.update(link.source for link in node.links.values())
    return [node for node in plan.steps if node.name in needed], cached


def _verify_key(plan: Plan, node: Node) -> bool:
    """Whether a node that has just run used only the code and files that its key covers."""
    is_code_covered = not plan.codes or plan.codes[node.name].verify_unchanged()
    files = describe_setting_files(node, plan.recorder.is_replayable)
    if files != plan.recorder.record["nodes"][node.name].get("files", {}):
        warn(
            f"a file of the node '{node.name}' changed during the run, so the record may "
            "name another version than the one that ran. Run it again, on a copy."
        )
        return False
    return is_code_covered


def inherit_metadata(entry: CacheEntry, upstream: list[CacheEntry]) -> CacheEntry:
    """Copy the upstream nodes' warnings, sensor profile and automatic parameters into `entry`.

    A cache hit skips those nodes, and the record must still say what they reported.
    """
    entries = [*upstream, entry]
    warnings = dict.fromkeys(message for other in entries for message in other.warnings)
    deepest = max([entry, *upstream], key=lambda other: other.sensor_depth)
    sensor, depth = deepest.sensor, deepest.sensor_depth
    for value in entry.values.values():
        if isinstance(own := getattr(value, "sensor", None), Sensor):
            sensor, depth = describe_sensor(own), deepest.sensor_depth + 1
    used = json.dumps({k: v for other in entries for k, v in json.loads(other.used).items()})
    return replace(entry, warnings=tuple(warnings), sensor=sensor, sensor_depth=depth, used=used)


def run_node(
    node: Node, ports: list[Any], key: str, warm: bool = False, steps: Sequence[Node] = ()
) -> CacheEntry:
    """Call a node's stage on its ports' values. Its automatic parameters are filed under `key`.

    With `warm`, a call that had to import modules or load kernels is repeated, and the time
    reported is that of the second call. A failure names any extreme setting among `steps`.
    """
    loaded = count_loaded_code() if warm else None
    stage, start = node.stage, time.perf_counter()
    try:
        with collect_warnings() as warnings, collect_used() as used:
            returned = stage.run(*ports, **node.settings)
    except Exception as error:
        note = f"in the node '{node.name}' (stage {stage.name})"
        if explained := explain_failure(node, ports, error, steps):
            explained.add_note(note)
            raise explained from error
        error.add_note(note)
        raise
    outputs = returned if isinstance(returned, tuple) else (returned,)
    kinds = list(stage.outputs.values())
    if len(outputs) != len(kinds) or not all(map(isinstance, outputs, kinds)):
        raise IspError(
            f"{node.where}: the stage {stage.name} declares "
            f"{', '.join(kind.__name__ for kind in kinds)} but returned "
            f"{', '.join(type(value).__name__ for value in outputs)}. Correct the stage."
        )
    seconds = time.perf_counter() - start
    if warm and count_loaded_code() != loaded:
        seconds = run_node(node, ports, key).seconds
    values = dict(zip(stage.outputs, outputs, strict=True))
    return CacheEntry(
        values, seconds, tuple(warnings), used=json.dumps({key: used} if used else {})
    )
