"""`isp run`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import runner
from ..errors import IspError
from ..files.documents import parse_document
from .bar import progress_bar


class Format(StrEnum):
    PNG = "png"
    TIFF = "tiff"
    EXR = "exr"
    NPY = "npy"
    RAW = "raw"
    DNG = "dng"


Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NODE.KEY=VALUE",
        help="Change a setting, or with NODE.stage=NAME the stage; repeatable.",
    ),
]


def run(
    pipeline: Annotated[str, typer.Argument(help="A shipped pipeline or a YAML file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for outputs and run.json.")],
    inputs: Annotated[
        list[str] | None, typer.Option("--input", metavar="NAME=FILE", help="An input; repeatable.")
    ] = None,
    sensor: Annotated[
        str | None, typer.Option(metavar="NAME_OR_FILE", help="The sensor profile.")
    ] = None,
    changes: Changes = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT", help="Make only this output; repeatable.")
    ] = None,
    format: Annotated[
        Format | None,
        typer.Option(case_sensitive=False, help="Default: png if display-encoded, exr if linear."),
    ] = None,
    no_cache: Annotated[
        bool, typer.Option("--no-cache", help="Compute every node afresh, as all runs do today.")
    ] = False,
) -> None:
    """Run a pipeline and write its outputs."""
    files = {name: Path(f).expanduser() for name, f in _pairs("--input", "NAME=FILE", inputs)}
    settings = parse_changes(changes)
    if out.exists() and not out.is_dir():
        raise IspError(f"{out}: this is a file. Give --out a folder.")
    with progress_bar() as progress:
        result = runner.run(
            pipeline, files, sensor=sensor, settings=settings, only=only, progress=progress
        )
    for path in result.save(out, format=format):
        print(path)


def parse_changes(words: list[str] | None) -> dict[str, Any]:
    return {key: _value(key, text) for key, text in _pairs("--set", "NODE.KEY=VALUE", words)}


def _pairs(flag: str, form: str, words: list[str] | None) -> list[tuple[str, str]]:
    pairs: dict[str, str] = {}
    for word in words or ():
        key, _, value = word.partition("=")
        if not key or not value:
            raise IspError(f"{flag} {word}: write it as {flag} {form}.")
        if flag == "--input" and key in pairs:
            raise IspError(f"{flag} {key} is given twice. Remove one.")
        pairs[key] = value
    return list(pairs.items())


def _value(key: str, text: str) -> Any:
    """Lists and null are YAML; anything else stays text for the setting's type to read."""
    is_yaml = text[0] in "[{" or text == "null"
    return parse_document(text, f"--set {key}").content if is_yaml else text
