"""`isp stages`, `isp sensors` and `isp pipelines`."""

import json
import shutil
import textwrap
from collections.abc import Mapping
from typing import Annotated

import typer

from ..files.profile import load_sensor
from ..files.shipped import shipped
from ..graph.pipeline import load_graph, read_pipeline
from ..graph.registry import get_stage, stage_summaries
from ..graph.stages import Stage
from .options import Plugins, load_plugins


def stages(
    name: Annotated[str | None, typer.Argument(help="A stage to describe.")] = None,
    plugins: Plugins = None,
) -> None:
    """List the stages, or show one's ports and settings."""
    load_plugins(plugins)
    if name is None:
        _print_rows(dict(sorted(stage_summaries().items())))
    else:
        stage = get_stage(name)
        print(f"{_signature(stage)}\n\n{stage.help}")


def sensors() -> None:
    """List the shipped sensor profiles."""
    loaded = {name: load_sensor(name) for name in shipped("sensor")}
    _print_rows({name: f"[{', '.join(s.cfa)}] {s.description}" for name, s in loaded.items()})


def pipelines(
    name: Annotated[str | None, typer.Argument(help="A pipeline to check and describe.")] = None,
    plugins: Plugins = None,
) -> None:
    """List the shipped pipelines, or check one and show its graph."""
    load_plugins(plugins)
    if name is None:
        _print_rows({name: read_pipeline(name)[0].description for name in shipped("pipeline")})
        return
    (stated, document), graph = read_pipeline(name), load_graph(name, {})
    print(f"{stated.description}\n{document.label}\n\nInputs")
    _print_rows(
        {
            name: "(optional) " * graph.inputs[name] + (given.help if given else "")
            for name, given in stated.inputs.items()
        }
    )
    print("\nNodes")
    _print_rows(
        {
            name: f"{node.stage.name}({', '.join(map(str, node.links.values()))})"
            for name, node in graph.nodes.items()
        }
    )
    print("\nOutputs")
    _print_rows({name: str(link) for name, link in graph.outputs.items()})


def _signature(stage: Stage) -> str:
    """The stage's ports, outputs and settings, with defaults as `--set` takes them."""
    ports = [
        f"{name}: {port.type.__name__}" + " (optional)" * port.optional
        for name, port in stage.ports.items()
    ]
    outputs = [
        f"{name}: " * (len(stage.outputs) > 1) + kind.__name__
        for name, kind in stage.outputs.items()
    ]
    settings = [
        f"  {name} (required)" if default is ... else f"  {name} = {_as_typed(default)}"
        for name, default in stage.defaults.items()
    ]
    return "\n".join([f"{stage.name}({', '.join(ports)}) -> {', '.join(outputs)}", *settings])


def _as_typed(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _print_rows(rows: Mapping[str, str]) -> None:
    indent = max(map(len, rows), default=0) + 2
    width = max(shutil.get_terminal_size((120, 0)).columns - indent, 30)
    for name, text in rows.items():
        print(name.ljust(indent) + f"\n{' ' * indent}".join(textwrap.wrap(text, width)))
