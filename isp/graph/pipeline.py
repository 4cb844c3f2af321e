"""Pipeline files: the YAML format, and the changes that `--set` makes to it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, StringConstraints

from ..files.documents import Document, load_document
from ..files.shipped import locate
from ..support import limits
from ..support.errors import IspError, suggest
from ..support.schema import Schema
from .graph import SENSOR, Graph, Link, Node
from .registry import get_stage
from .stages import Stage

VERSION = 1
# Outputs become file names, and a dot separates a node from its output or setting.
_Name = Annotated[str, StringConstraints(pattern=r"^\w[\w-]*$", max_length=100)]


class _Input(Schema):
    help: str = ""
    optional: bool = False
    folder: bool = False  # a folder is one input, not a frame for each of several runs


class _Node(Schema):
    stage: str
    inputs: dict[str, str] = Field(default_factory=dict)
    settings: dict[str, Any] = Field(default_factory=dict)


class PipelineFile(Schema):
    version: Annotated[int, Field(ge=1)]
    description: str = ""
    inputs: dict[_Name, _Input | None] = Field(default_factory=dict)
    nodes: Annotated[dict[_Name, _Node], Field(max_length=limits.GRAPH_NODES)]
    outputs: Annotated[dict[_Name, str], Field(min_length=1)]


def read_pipeline(pipeline: str | Path) -> tuple[PipelineFile, Document]:
    document = load_document(locate("pipeline", pipeline))
    return document.validate(PipelineFile, VERSION), document


def load_graph(pipeline: str | Path, changes: Mapping[str, Any]) -> Graph:
    """The checked graph of a pipeline, after `changes` of the form {"NODE.KEY": value}."""
    return graph_of(load_document(locate("pipeline", pipeline)), changes, str(pipeline))


def folder_inputs(pipeline: str | Path) -> list[str]:
    return [
        name for name, item in read_pipeline(pipeline)[0].inputs.items() if item and item.folder
    ]


def graph_of(document: Document, changes: Mapping[str, Any], label: str) -> Graph:
    stated = document.validate(PipelineFile, VERSION)
    by_node: dict[str, dict[str, Any]] = {name: {} for name in stated.nodes}
    for target, value in changes.items():
        name, _, key = target.partition(".")
        if not key:
            raise IspError(f"--set {target}: name a node and a key, as in NODE.KEY=VALUE.")
        if name not in by_node:
            raise IspError(f"--set {target}: unknown node '{name}'. {suggest(name, by_node)}")
        by_node[name][key] = value
    for section, names in (("inputs", stated.inputs), ("nodes", stated.nodes)):
        for name in names:
            if name == SENSOR or (section == "nodes" and name in stated.inputs):
                raise IspError(
                    f"{document.where(section, name)}: the name '{name}' is taken by "
                    f"{'the sensor profile' if name == SENSOR else 'an input'}. Choose another."
                )
    nodes = {
        name: _node(name, node, by_node[name], document) for name, node in stated.nodes.items()
    }
    outputs = {
        name: Link.parse(text, document.where("outputs", name))
        for name, text in stated.outputs.items()
    }

    def is_lost(link: Link) -> bool:
        """Whether the output went with a stage that was swapped out."""
        if link.source not in nodes or not link.output:
            return False
        stage = nodes[link.source].stage
        return stage.name != stated.nodes[link.source].stage and link.output not in stage.outputs

    return Graph(
        label=label,
        inputs={name: bool(given and given.optional) for name, given in stated.inputs.items()},
        nodes=nodes,
        outputs={name: link for name, link in outputs.items() if not is_lost(link)} or outputs,
    )


def _node(name: str, stated: _Node, changes: dict[str, Any], document: Document) -> Node:
    where = document.where("nodes", name)
    links = {
        port: Link.parse(text, document.where("nodes", name, "inputs", port))
        for port, text in stated.inputs.items()
    }
    stage, settings = _stage(stated.stage, document.where("nodes", name, "stage")), stated.settings
    if (wanted := changes.pop("stage", stage.name)) not in (stage, stage.name):
        where = f"--set {name}.stage"
        other = _stage(wanted, where)
        stage, settings, links = other, {}, _rewired(links, stage, other)

    def place(key: str) -> str:
        if key in changes:
            return f"--set {name}.{key} (stage {stage.name})"
        return f"{document.where('nodes', name, 'settings', key)}: node '{name}'"

    return Node(name, stage, links, stage.checked({**settings, **changes}, place), where)


def _stage(wanted: str | Stage, where: str) -> Stage:
    try:
        return wanted if isinstance(wanted, Stage) else get_stage(str(wanted))
    except IspError as error:
        raise IspError(f"{where}: {error}") from None


def _rewired(links: dict[str, Link], old: Stage, new: Stage) -> dict[str, Link]:
    """Ports keep their link by name, else by position; a link with no port left is dropped."""
    kept = {port: link for port, link in links.items() if port in new.ports}
    for before, after in zip(old.ports, new.ports, strict=False):
        if before in links and before not in new.ports:
            kept.setdefault(after, links[before])
    return kept
