"""Run a graph: only the nodes that are needed and not stored, freeing values after use."""

import json
import secrets
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from ..graph.graph import Graph, Link, Node
from ..graph.node_code import NodeCode, loaded_code
from ..model.encoding import value_hash
from ..model.metrics import Metrics
from ..model.sensor import Sensor
from ..support.errors import IspError, collecting_warnings, warn
from ..support.progress import listening
from ..support.used import collecting_used
from .cache import DiskCache, Entry
from .record import Recorder, describe

Progress = Callable[[str, float], None]
Store = DiskCache | dict[str, Entry]
_UNSTORED = "-"  # starts the key of a node whose code, or that of one before it, is not known


def execute(
    graph: Graph,
    given: dict[str, Any],
    only: Collection[str] | None,
    store: Store | None = None,
    progress: Progress | None = None,
    warm: bool = False,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The outputs, and the run's record.

    With `warm`, a node that had to import or load kernels is run again, to be timed without that.
    """
    steps, outputs = graph.plan(given, only)
    codes = {node.name: NodeCode(node) for node in steps}
    recorder = Recorder(graph.label, given, steps, outputs, {n: c.hash for n, c in codes.items()})
    keys = _keys(graph, steps, recorder, isinstance(store, dict))
    found, needed = {}, {link.source for link in outputs.values()}
    for node in reversed(steps):
        if node.name in needed:
            if store is not None and (entry := store.get(keys[node.name])):
                found[node.name] = entry
            else:
                needed.update(link.source for link in node.links.values())
    steps = [node for node in steps if node.name in needed]
    links = [link for node in steps if node.name not in found for link in node.links.values()]
    uses = Counter(map(graph.key, [*links, *outputs.values()]))
    values = {(name, ""): value for name, value in given.items()}
    past: dict[str, Entry] = {}  # without their values
    doubtful: set[str] = set()  # nodes that ran, or came after, code that their key does not cover
    report = progress or (lambda *_: None)

    def take(link: Link) -> Any:
        key = graph.key(link)
        uses[key] -= 1
        return values.get(key) if uses[key] else values.pop(key, None)

    def step(index: int, node: Node) -> None:
        report(node.name, index / len(steps))
        if is_stored := (entry := found.pop(node.name, None)) is not None:
            for message in entry.warnings:
                if not any(message in other.warnings for other in past.values()):
                    warn(message)
        else:
            ports = [take(node.links[p]) if p in node.links else None for p in node.stage.ports]
            with listening(lambda done: report(node.name, (index + done) / len(steps))):
                loaded = loaded_code() if warm else None
                entry = _call(node, ports, keys[node.name])
                is_timed = not isinstance(next(iter(entry.values.values())), Metrics)
                if warm and is_timed and loaded_code() != loaded:
                    entry = replace(entry, seconds=_call(node, ports, "").seconds)
            entry = _inheriting(
                entry, [past[k.source] for k in node.links.values() if k.source in past]
            )
            sources = {link.source for link in node.links.values()}
            if not codes[node.name].settle() or sources & doubtful:
                doubtful.add(node.name)
            is_known = node.name not in doubtful and not keys[node.name].startswith(_UNSTORED)
            if store is not None and (is_known or isinstance(store, dict)):
                store[keys[node.name]] = entry
        past[node.name] = replace(entry, values={})
        recorder.add(node, entry, is_stored)
        values.update({(node.name, o): v for o, v in entry.values.items() if uses[node.name, o]})

    for index, node in enumerate(steps):
        step(index, node)
    made = {name: take(link) for name, link in outputs.items()}
    return made, recorder.finish()


def _inheriting(entry: Entry, before: list[Entry]) -> Entry:
    """A stored result stands in for all before it, and so for all that they add to the record."""
    warnings = dict.fromkeys(message for other in [*before, entry] for message in other.warnings)
    deepest = max([entry, *before], key=lambda other: other.sensor_depth)
    sensor, depth = deepest.sensor, deepest.sensor_depth
    for value in entry.values.values():
        if isinstance(own := getattr(value, "sensor", None), Sensor):
            sensor, depth = describe(own), deepest.sensor_depth + 1
    used = json.dumps(
        {k: v for other in [*before, entry] for k, v in json.loads(other.used).items()}
    )
    return replace(entry, warnings=tuple(warnings), sensor=sensor, sensor_depth=depth, used=used)


def _keys(graph: Graph, steps: list[Node], recorder: Recorder, in_memory: bool) -> dict[str, str]:
    """Each node's key covers all that is upstream."""
    record = recorder.record
    keys = {
        name: value_hash([item["sha256"], item["name"]]) for name, item in record["inputs"].items()
    }
    keys["sensor"] = value_hash(record["profile"])
    for node in steps:
        stated = record["nodes"][node.name]
        sources = {
            p: [keys[node.links[p].source], graph.key(node.links[p])[1]] for p in stated["inputs"]
        }
        code = stated["code"] or (in_memory and [id(node.stage), repr(node.settings)])
        if code and not any(key.startswith(_UNSTORED) for key, _ in sources.values()):
            key = value_hash(
                [node.stage.name, code, stated["settings"], sources, record["software"]]
            )
        else:
            key = _UNSTORED + secrets.token_hex(8)
        keys[node.name] = stated["key"] = key
    return keys


def _call(node: Node, ports: list[Any], key: str) -> Entry:
    stage, start = node.stage, time.perf_counter()
    try:
        with collecting_warnings() as warnings, collecting_used() as used:
            returned = stage.run(*ports, **node.settings)
    except Exception as error:
        error.add_note(f"in the node '{node.name}' (stage {stage.name})")
        raise
    made = returned if isinstance(returned, tuple) else (returned,)
    kinds = list(stage.outputs.values())
    if len(made) != len(kinds) or not all(map(isinstance, made, kinds)):
        raise IspError(
            f"{node.where}: the stage {stage.name} declares "
            f"{', '.join(kind.__name__ for kind in kinds)} but returned "
            f"{', '.join(type(value).__name__ for value in made)}. Correct the stage."
        )
    values = dict(zip(stage.outputs, made, strict=True))
    seconds = time.perf_counter() - start
    return Entry(values, seconds, tuple(warnings), used=json.dumps({key: used} if used else {}))
