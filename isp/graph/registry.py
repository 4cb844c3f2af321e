"""Find stages, the built-in ones included, through the entry-point group `isp.plugins`."""

import hashlib
import importlib
import importlib.util
import pkgutil
import sys
import threading
import traceback
from collections.abc import Iterator
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType

from ..files.text import file_size
from ..support.errors import IspError, suggest, warn
from .index import Index, Listed, read_index, write_index
from .stages import Outline, Stage

_BUILT_IN = "isp.plugins"


class Registry:
    """Stages by name. With a cached index, a module is imported when its stage is first used."""

    def __init__(self) -> None:
        self.loaded: dict[str, Stage] = {}
        self._index: Index | None = None
        self._plugin_files: dict[str, tuple[Path, bytes]] = {}
        self._lock = threading.RLock()

    def index(self) -> Index:
        with self._lock:
            if self._index is None:
                # Built-in stages come first, so that no plugin can displace them.
                points = entry_points(group="isp.plugins")
                ordered = sorted(points, key=lambda p: (p.module != _BUILT_IN, p.name))
                self._index = read_index(ordered) or self._import_all(ordered)
            return self._index

    def _import_all(self, points: list[EntryPoint]) -> Index:
        index: Index = {}
        trouble = []
        for point in points:
            try:
                found = list(_stages_in(point.module))
            except Exception as error:
                trouble.append(f"'{point.name}' ({point.module}) failed to load: {error!r}")
                continue
            for module, attribute, stage in found:
                if self.loaded.setdefault(stage.name, stage) is stage:
                    listed = Listed(module, attribute, stage.summary, stage.outline)
                    index.setdefault(stage.name, listed)
                else:
                    trouble.append(f"'{point.name}' repeats the stage '{stage.name}'. Rename it.")
        for message in trouble:
            warn(f"the plugin {message}")
        if not trouble:  # otherwise the next process looks, and warns, again
            write_index(points, index)
        return index

    def get(self, name: str) -> Stage:
        with self._lock:
            index = self.index()
            if name not in self.loaded:
                if name not in index:
                    hint = suggest(name, {*index, *self.loaded})
                    raise IspError(f"unknown stage '{name}'. {hint}")
                module, attribute, *_ = index[name]
                try:
                    self.loaded[name] = getattr(importlib.import_module(module), attribute)
                except Exception as error:
                    raise IspError(
                        f"the stage '{name}' ({module}) failed to load: {error!r}. Reinstall it."
                    ) from None
            return self.loaded[name]

    def outline(self, name: str) -> Outline:
        with self._lock:
            listed = self.index().get(name)
            return (listed if listed and name not in self.loaded else self.get(name)).outline

    def load_plugin(self, path: Path) -> None:
        file_size(path)
        path, name = path.resolve(), f"isp_plugin_{path.stem.replace('.', '_')}"
        with self._lock:
            index, text = self.index(), path.read_bytes()
            state = path, hashlib.sha256(text).digest()
            is_current = self._plugin_files.get(name) == state and name in sys.modules
            module = sys.modules[name] if is_current else _execute(name, path, text)
            if module is None:
                return
            self._plugin_files[name] = state
            for stage in (item for item in vars(module).values() if isinstance(item, Stage)):
                owner = self.get(stage.name) if stage.name in {*index, *self.loaded} else stage
                if owner is stage or owner.function.__module__ == stage.function.__module__ == name:
                    self.loaded[stage.name] = stage
                else:
                    warn(f"{path}: the plugin repeats the stage '{stage.name}'. Rename it.")


def _stages_in(module_name: str) -> Iterator[tuple[str, str, Stage]]:
    """The stages of a module or, for a package, of all its public modules; and where each is."""
    module = importlib.import_module(module_name)
    for attribute, value in list(vars(module).items()):
        if isinstance(value, Stage):
            home = sys.modules.get(value.function.__module__)
            is_at_home = getattr(home, attribute, None) is value
            yield value.function.__module__ if is_at_home else module_name, attribute, value
    for child in pkgutil.iter_modules(getattr(module, "__path__", [])):
        if not child.name.startswith("_"):
            yield from _stages_in(f"{module_name}.{child.name}")


def _execute(name: str, path: Path, text: bytes) -> ModuleType | None:
    """Run a plugin's file. Other files that import it get the same module, and so its types."""
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or path.suffix != ".py":
        raise IspError(f"{path}: a plugin is a Python file, ending in .py.")
    imported = sys.modules.get(path.stem)
    is_imported = Path(getattr(imported, "__file__", None) or "").resolve() == path
    if imported and is_imported and imported.__name__ != name:
        sys.modules[name] = imported
        return imported
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for its own helpers
    try:
        exec(compile(text, path, "exec"), vars(module))  # never from a .pyc, which may be stale
    except Exception as error:
        del sys.modules[name]
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        warn(f"{path}:{line}: the plugin failed to load: {type(error).__name__}: {error}")
        return None
    if is_imported or (not imported and _is_found_by_its_stem(path)):
        sys.modules[path.stem] = module
    return module


def _is_found_by_its_stem(path: Path) -> bool:
    spec = importlib.util.find_spec(path.stem) if path.stem.isidentifier() else None
    return spec is not None and Path(spec.origin or "").resolve() == path


_registry = Registry()


def get_stage(name: str) -> Stage:
    """An installed stage, to be called like the function that declares it."""
    return _registry.get(name)


def get_outline(name: str) -> Outline:
    """That of an installed stage. One that a pipeline skips or swaps out is never imported."""
    return _registry.outline(name)


def load_plugin(path: Path) -> None:
    """Run a Python file that the user has named, and add its stages."""
    _registry.load_plugin(path)


def installed_stages() -> dict[str, Stage]:
    """Every stage by name, which imports them all."""
    for name in _registry.index():
        _registry.get(name)
    return _registry.loaded


def stage_summaries() -> dict[str, str]:
    listed = {name: item.summary for name, item in _registry.index().items()}
    return listed | {name: stage.summary for name, stage in _registry.loaded.items()}
