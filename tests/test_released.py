"""What programs written against a release rely on. Each `surface.json` is one release's own."""

import dataclasses
import importlib.util
import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import typer
from pydantic_core import to_jsonable_python

import isp
from isp.cli import build_app
from isp.graph.pipeline import load_graph

SURFACES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("stored/*/surface.json"))
}

# A node's name and settings are promised, and its default stage may improve. The released stage
# keeps its name and its result, which test_stored_*.py compare pixel by pixel.
SUCCESSORS = {
    ("restore", "restore"): "restore_learned",
    ("restore_flash", "restore"): "restore_learned",
    ("guided", "denoise"): "denoise_by_guided_filter",
}


def each(kind):
    """Every entry of this kind in every release."""
    cases = [
        pytest.param(name, was, id=f"{release}-{name}")
        for release, surface in SURFACES.items()
        for name, was in surface[kind].items()
    ]
    return pytest.mark.parametrize(("name", "was"), cases)


def public_type(name):
    """A program can name only the types in `isp.__all__`, so the others may be renamed."""
    return name if name.rstrip("?") in isp.__all__ else "internal" + "?" * name.endswith("?")


def typed(pairs):
    return [(key, public_type(kind)) for key, kind in pairs]


def released_settings(stage):
    surfaces = (surface["stages"] for surface in SURFACES.values())
    return {k: v for old in surfaces for k, v in old.get(stage, {}).get("settings", {}).items()}


@each("python")
def test_python_names_take_the_same_arguments(name, was):
    found, (module, _, last) = pkgutil.resolve_name(name), name.rpartition(".")
    assert last in getattr(pkgutil.resolve_name(module), "__all__", [last])
    assert all(hasattr(found, member) for member in was.get("members", ()))
    if "parameters" in was:
        now = [
            "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
            for p in inspect.signature(found).parameters.values()
        ]
        positional = [word for word in was["parameters"] if word[0] != "*"]
        assert now[: len(positional)] == positional and set(was["parameters"]) <= set(now)
        assert all(word.endswith("=") for word in set(now) - set(was["parameters"]))


def test_values_are_still_frozen_dataclasses():
    for kind in (isp.Mosaic, isp.Image, isp.Frames, isp.Scene, isp.Metrics, isp.Sensor):
        assert dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen


def test_the_module_that_the_docs_run_is_still_there():
    assert importlib.util.find_spec("isp.calibration.modelled")


@each("commands")
def test_commands_keep_their_flags(name, was):
    command = typer.main.get_command(build_app())
    for word in name.split()[1:]:
        command = command.commands[word]
    assert set(was) <= {flag for p in command.params for flag in (*p.opts, *p.secondary_opts)}


@each("stages")
def test_stages_keep_their_ports_and_settings(name, was):
    stage = isp.get_stage(name)
    ports = [(n, port.type.__name__ + "?" * port.optional) for n, port in stage.ports.items()]
    outputs = [(n, kind.__name__) for n, kind in stage.outputs.items()]
    assert typed(ports[: len(was["ports"])]) == typed(was["ports"].items())
    assert all(kind.endswith("?") for _, kind in ports[len(was["ports"]) :])
    assert typed(outputs) == typed(was["outputs"].items())  # callers unpack them
    assert (
        to_jsonable_python({key: stage.defaults[key] for key in was["settings"]}) == was["settings"]
    )
    required = [key for key, default in stage.defaults.items() if default is ...]
    assert required == was.get("required", [])


@each("pipelines")
def test_pipelines_keep_their_inputs_nodes_and_outputs(name, was, cli):
    graph, listing = load_graph(name, {}), cli("pipelines", name)[1]
    assert was["inputs"].items() <= graph.inputs.items()
    assert all(graph.inputs[new] for new in graph.inputs.keys() - was["inputs"].keys())
    assert set(was["outputs"]) <= set(graph.outputs)
    assert next(iter(graph.outputs)) == was["outputs"][0]
    for node, stage in was["nodes"].items():
        assert f"\n{node} " in listing
        released = released_settings(stage)
        changed = load_graph(name, {f"{node}.{key}": value for key, value in released.items()})
        assert changed.nodes[node].stage.name in (stage, SUCCESSORS.get((node, stage)))


@each("keys")
def test_files_keep_their_keys(name, was, cli):
    schema = json.loads(cli("schema", name)[1])
    parts = (schema, *schema["$defs"].values())
    assert set(was) <= {key for part in parts for key in part.get("properties", ())}


@each("sensors")
def test_shipped_sensors_keep_their_tiles(name, was):
    assert list(isp.load_sensor(name).cfa) == was
