"""Find stages, the built-in ones included, through the entry-point group `isp.plugins`."""

import ast
import functools
import importlib
import importlib.util
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from importlib.metadata import entry_points
from pathlib import Path

from ..files.text import file_size
from ..support.errors import IspError, suggest, warn
from .stages import Stage, first_paragraph

_BUILT_IN = "isp.plugins"


@functools.cache
def installed_stages() -> dict[str, Stage]:
    """Every stage by name. Built-in ones come first, so that no plugin can displace them."""
    stages: dict[str, Stage] = {}
    points = entry_points(group="isp.plugins")
    for point in sorted(points, key=lambda p: (p.module != _BUILT_IN, p.name)):
        try:
            found = list(_stages_in(point.module))
        except Exception as error:
            warn(f"the plugin '{point.name}' ({point.module}) failed to load: {error!r}")
            continue
        for stage in found:
            if stages.setdefault(stage.name, stage) is not stage:
                warn(f"the plugin '{point.name}' repeats the stage '{stage.name}'. Rename it.")
    return stages


def _stages_in(module_name: str) -> Iterator[Stage]:
    """The stages of a module or, for a package, of all its public modules."""
    module = importlib.import_module(module_name)
    yield from (value for value in vars(module).values() if isinstance(value, Stage))
    for child in pkgutil.iter_modules(getattr(module, "__path__", [])):
        if not child.name.startswith("_"):
            yield from _stages_in(f"{module_name}.{child.name}")


def stage_summaries() -> dict[str, str]:
    """The built-in stages, if they are all there is, are read as text: importing is slow."""
    is_alone = [point.module for point in entry_points(group="isp.plugins")] == [_BUILT_IN]
    origin = getattr(importlib.util.find_spec(_BUILT_IN), "origin", None)
    if installed_stages.cache_info().currsize or not is_alone or not origin:
        return {name: stage.summary for name, stage in installed_stages().items()}
    texts = (path.read_bytes() for path in Path(origin).parent.rglob("[!_]*.py"))
    return {
        node.name: first_paragraph(ast.get_docstring(node) or "")
        for text in texts
        if b"@stage" in text
        for node in ast.parse(text).body
        if isinstance(node, ast.FunctionDef) and "stage" in map(ast.unparse, node.decorator_list)
    }


def load_plugin(path: Path) -> None:
    """Run a Python file that the user has named, and add its stages."""
    file_size(path)
    name = f"isp_plugin_{path.stem.replace('.', '_')}"
    known = installed_stages()
    path = path.resolve()
    if getattr(sys.modules.get(name), "__file__", None) == str(path):
        return
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise IspError(f"{path}: a plugin is a Python file, ending in .py.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # for its own helpers
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[name]
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        warn(f"{path}:{line}: the plugin failed to load: {type(error).__name__}: {error}")
        return
    for stage in vars(module).values():
        if isinstance(stage, Stage):
            owner = known.get(stage.name, stage)
            if owner is stage or owner.function.__module__ == name:
                known[stage.name] = stage
            else:
                warn(f"{path}: the plugin repeats the stage '{stage.name}'. Rename it.")


def get_stage(name: str) -> Stage:
    """An installed stage, to be called like the function that declares it."""
    stages = installed_stages()
    if name not in stages:
        raise IspError(f"unknown stage '{name}'. {suggest(name, stages)}")
    return stages[name]
