"""Imports go one way: apps → calibration → plugins → core, and downwards within each."""

import ast
import graphlib
import importlib.util
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("isp", "plugins", "calibration", "apps")  # lowest first
CORE = ("support", "model", "files", "graph", "engine", "studies", "viewer", "cli")  # lowest first
# What each subject of the plugins may import, besides `numerics`.
SUBJECTS = {
    "numerics": set(),
    "colour": set(),
    "registration": set(),
    "correct": set(),
    "read": {"colour"},
    # A simulated score means something only while these two share no model of the camera.
    "simulate": {"colour", "read"},
    "restore": {"colour"},
    "estimate": {"colour", "restore"},
    "night": {"restore"},
    "burst": {"correct", "learned", "registration", "restore"},
    "denoise": {"learned", "registration", "restore"},  # a dark flash is fused with the raw samples
    "deblur": {"registration"},
    "gradient": {"colour"},
    "tone": {"colour", "gradient"},
    "video": {"colour", "estimate", "night", "registration", "restore", "tone"},
    "learned": {"read", "restore"},
    "metrics": {"colour", "registration", "tone"},
}
MOST_FILES = 20  # in a folder, so that its listing fits on a screen


def names_imported(text, package):
    names = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    return names


def installed_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts if parts[0] == "isp" else ("isp", *parts))


def imports_in(folder):
    """Each file below the folder, and each name that it imports, split at the dots."""
    for path in (ROOT / folder).rglob("*.py"):
        for name in names_imported(path.read_bytes(), installed_name(path).rpartition(".")[0]):
            yield path, [*name.split("."), "", ""]


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_top_folder_imports_only_those_below_it(folder):
    above = FOLDERS[FOLDERS.index(folder) + 1 :]
    for path, (top, second, *_) in imports_in(folder):
        assert not (top == "isp" and second in above), path
        assert folder == "plugins" or top not in ("numba", "llvmlite"), path


@pytest.mark.parametrize("folder", CORE)
def test_each_folder_of_the_core_imports_only_those_below_it(folder):
    for path, (top, second, *_) in imports_in(f"isp/{folder}"):
        assert top != "isp" or second in CORE[: CORE.index(folder) + 1], path


@pytest.mark.parametrize("subject", SUBJECTS)
def test_each_subject_imports_only_what_is_listed(subject):
    for path, (top, second, third, *_) in imports_in(f"plugins/{subject}"):
        if (top, second) == ("isp", "plugins"):
            assert third in {subject, "numerics", *SUBJECTS[subject]}, path


@pytest.mark.parametrize("folder", ["plugins", "calibration"])
def test_only_the_apps_hold_commands_and_studies(folder):
    for path, (top, second, *_) in imports_in(folder):
        assert top != "typer" and not (top == "isp" and second in CORE[-3:]), path


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions and those for type checking count too."""
    paths = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    module_of = {path: installed_name(path).removesuffix(".__init__") for path in paths}
    graph = {module: set() for module in module_of.values()}
    for folder in FOLDERS:
        for path, parts in imports_in(folder):
            name = ".".join(parts).rstrip(".")
            module = name if name in graph else name.rpartition(".")[0]
            graph[module_of[path]] |= {module} & graph.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
    assert len(list(graphlib.TopologicalSorter(SUBJECTS).static_order())) == len(SUBJECTS)


def test_the_core_is_its_folders_and_its_public_face():
    assert {path.parent.name for path in ROOT.glob("isp/*/__init__.py")} == set(CORE)
    assert {path.stem for path in ROOT.glob("isp/*.py")} == {"__init__", "__main__", "testing"}


def test_the_model_opens_no_file_and_draws_nothing():
    for path in (ROOT / "isp/model").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        called = {ast.unparse(n.func).rpartition(".")[2] for n in nodes if isinstance(n, ast.Call)}
        assert not called & {"open", "load", "fromfile", "read_bytes", "read_text"}, path
    for path, (top, *_) in imports_in("isp/model"):
        assert top not in ("matplotlib", "PIL", "imagecodecs"), path


def test_every_subject_is_checked():
    assert {path.parent.name for path in ROOT.glob("plugins/*/__init__.py")} == set(SUBJECTS)


def test_every_folder_is_a_package_that_fits_on_a_screen():
    for folder in {path.parent for top in FOLDERS for path in (ROOT / top).rglob("*.py")}:
        assert (folder / "__init__.py").exists(), folder
        assert len(list(folder.glob("*.py"))) - 1 <= MOST_FILES, folder


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("from .. import calibration", "isp.calibration"),
        ("from isp import plugins", "isp.plugins"),
        ("def late():\n    import isp.plugins.read.read_raw", "isp.plugins.read.read_raw"),
        ("from ..plugins.denoise import bm3d", "isp.plugins.denoise.bm3d"),
    ],
)
def test_every_form_of_import_is_seen(line, name):
    assert names_imported(line, "isp.cli") == [name]


def test_the_wheel_takes_every_kind_of_file_in_the_packages():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert set(setup["package-dir"].values()) == {*FOLDERS, "pipelines", "sensors"}
    patterns = ["*.py", "__pycache__/*", *setup["package-data"]["*"]]
    for folder in setup["package-dir"].values():
        for path in filter(Path.is_file, (ROOT / folder).rglob("*")):
            assert any(map(path.match, patterns)), path
