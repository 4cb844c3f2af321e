import sys
from pathlib import Path

import pytest
from hypothesis import settings

from isp.cli import main
from isp.graph.registry import installed_stages

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def cache_folder(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("ISP_CACHE_DIR", str(folder))
    monkeypatch.delenv("ISP_DEBUG", raising=False)
    return folder


@pytest.fixture(autouse=True)
def _forget_local_plugins():
    stages = dict(installed_stages())
    yield
    installed_stages().clear()
    installed_stages().update(stages)


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real captures in ../shared/data are not on this machine")
    return folder


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def cli(monkeypatch, capsys):
    """Call the command in this process; returns its exit message or code, and its output."""

    def cli(*words):
        monkeypatch.setattr(sys, "argv", ["isp", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    return cli
