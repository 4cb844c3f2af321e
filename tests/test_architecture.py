"""Imports go one way: calibration → plugins → core."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("isp", r"(isp)?\.+(plugins|calibration)|numba"),
        ("plugins", r"isp\.(plugins|calibration)"),
    ],
)
def test_import_directions(folder, forbidden):
    for path in (ROOT / folder).rglob("*.py"):
        assert not re.search(
            rf"^\s*(from|import) ({forbidden})\b", path.read_text("utf-8"), re.M
        ), path


def test_every_package_is_listed_for_the_wheel():
    listed = (ROOT / "pyproject.toml").read_text()
    for folder in ("isp", "plugins", "calibration", "sensors", "pipelines"):
        for marker in (ROOT / folder).rglob("__init__.py"):
            name = ".".join(marker.parent.relative_to(ROOT).parts)
            name = name if folder == "isp" else f"isp.{name}"
            assert f'"{name}",' in listed
