"""Options that `isp sensor` and `isp calibrate` share. Every call of `isp` imports this."""

import math
import re
from pathlib import Path
from typing import Any

import typer

from isp.files.destinations import png_file, result_file

LIGHT_HELP = "daylight, tungsten, led, a temperature such as 3200K, or a CSV of nm and power."
TILE_HELP = "rows with commas between, such as BG,IR; RGGB is read as a square."


def profile_out(text: str) -> Any:
    return typer.Option(metavar="FILE.yaml", help=text, callback=_profile_file)


def picture_out(text: str) -> Any:
    return typer.Option(metavar="FILE.png", help=text, callback=_picture_file)


def _profile_file(path: Path) -> Path:
    return result_file(path, "sensor.yaml")


def _picture_file(path: Path | None) -> Path | None:
    return path and png_file(path)


def tile_rows(text: str) -> list[str]:
    """The rows of `--cfa`. Datasheets name a square tile in one word, such as RGGB."""
    rows = re.findall(r"[^\s,/;\[\]]+", text.upper())
    if len(rows) == 1 and (side := math.isqrt(len(rows[0]))) ** 2 == len(rows[0]):
        return [rows[0][start : start + side] for start in range(0, side**2, side)]
    return rows
