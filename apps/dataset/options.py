"""The options that `isp dataset` and `isp train` share. `isp --help` imports this."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from isp import IspError, Sensor

from .ranges import Range, Ranges

DEFAULT_SIDE = 128  # pixels
DEFAULT_MODELLED, DEFAULT_VALIDATION = 0.5, 0.1  # fractions; chosen by eye
# Each range's limits, chosen to lie beyond real use. A wider defocus would not fit in a stored PSF.
_LIMITS = {"light": (1e-5, 100), "flash": (1e-3, 1000), "gain": (1, 1000), "defocus": (0, 10)}
# Radii in pixels, for a profile without `psf`: a run estimates the defocus from each frame.
_UNKNOWN_DEFOCUS = (0.0, 4.0)


def _make_range_option(name: str, text: str) -> Any:
    low, high = getattr(Ranges, name)
    return typer.Option(metavar="LOW,HIGH", help=f"{text}  [default: {low:g},{high:g}]")


def _make_fraction_option(text: str, default: float, limit: float) -> Any:
    def check_fraction(option: typer.CallbackParam, value: float | None) -> float | None:
        if value is not None and not 0 <= value <= limit:
            raise IspError(f"{option.opts[0]} {value:g}: give a fraction from 0 to {limit:g}.")
        return value

    text = f"{text}  [default: {default}]"
    return typer.Option(metavar="FRACTION", help=text, callback=check_fraction)


Profile = Annotated[str, typer.Option(metavar="NAME_OR_FILE", help="The sensor profile.")]
Light = Annotated[str | None, _make_range_option("light", "White's signal, where 1 clips.")]
Flash = Annotated[
    str | None, _make_range_option("flash", "Infrared over visible: 1 by day, 16 with a flash.")
]
Gain = Annotated[str | None, _make_range_option("gain", "The analogue gain.")]
Defocus = Annotated[
    str | None, _make_range_option("defocus", "The radius of more infrared blur, in pixels.")
]
AnySensor = Annotated[
    bool,
    typer.Option("--any-sensor", help="Keep only the tile: draw the crosstalk, lens and noise."),
]
Photographs = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="DIR", help="Your scenes: pictures, or NAME_rgb and NAME_nir; repeatable."
    ),
]
Modelled = Annotated[
    float | None,
    _make_fraction_option("The modelled scenes' share, beside photographs.", DEFAULT_MODELLED, 1),
]
Validation = Annotated[
    float | None,
    _make_fraction_option("The share that is kept out of training.", DEFAULT_VALIDATION, 0.9),
]
SmoothChroma = Annotated[
    float | None,
    _make_fraction_option(
        "The share of patches whose finest detail is nearly grey.", Ranges.smooth_chroma, 1
    ),
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds every random choice.")]


def parse_ranges(
    sensor: Sensor, any_sensor: bool, smooth_chroma: float | None, **texts: str | None
) -> Ranges:
    """The ranges that the options give, by their names. None stands for the default."""
    given = {name: _parse_range(name, text) for name, text in texts.items() if text is not None}
    if sensor.psf is None and len(sensor.bands) == 4 and not any_sensor:
        given.setdefault("defocus", _UNKNOWN_DEFOCUS)
    share = Ranges.smooth_chroma if smooth_chroma is None else smooth_chroma
    return Ranges(**given, any_sensor=any_sensor, smooth_chroma=share)


def _parse_range(name: str, text: str) -> Range:
    """LOW,HIGH, or one number for both."""
    first, comma, second = text.partition(",")
    try:
        low, high = float(first), float(second if comma else first)
    except ValueError:
        low = high = math.nan
    least, most = _LIMITS[name]
    if not least <= low <= high <= most:
        raise IspError(
            f"--{name} {text}: write LOW,HIGH or one number, from {least:g} to {most:g}, with the "
            "lower one first."
        )
    return low, high
