"""Find stages, the built-in ones included, through the entry-point group `isp.plugins`."""

import functools
import importlib
import pkgutil
from collections.abc import Iterator
from importlib.metadata import entry_points

from .errors import IspError, suggest, warn
from .stages import Stage


@functools.cache
def installed_stages() -> dict[str, Stage]:
    """Every stage by name. Built-in ones come first, so that no plugin can displace them."""
    stages: dict[str, Stage] = {}
    points = entry_points(group="isp.plugins")
    for point in sorted(points, key=lambda p: (p.module != "isp.plugins", p.name)):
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


def get_stage(name: str) -> Stage:
    """An installed stage, to be called like the function that declares it."""
    stages = installed_stages()
    if name not in stages:
        raise IspError(f"unknown stage '{name}'. {suggest(name, stages)}")
    return stages[name]
