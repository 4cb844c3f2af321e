"""The keys of a sensor profile's YAML file, with their types and descriptions."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StringConstraints, field_validator

from ...model.optics import Optics
from ...model.sensor import DerivedPart, Light, RawLayout, SensorColour, SensorNoise
from ...support import limits
from ...support.errors import warn
from ...support.schema import Schema

VERSION = 1
_FILTER_WORDS = {"RED": "R", "GREEN": "G", "BLUE": "B", "IR": "I", "NIR": "I", "INFRARED": "I"}


def parse_filter_name(name: str) -> str:
    """The filter letter for a heading such as "Red", "NIR" or "G (%)"."""
    word = re.split(r"[\s(\[%]", name.strip().upper())[0]
    return _FILTER_WORDS.get(word, word)


def _key_by_filter_letter(rows: Any) -> Any:
    if not isinstance(rows, dict):
        return rows
    renamed = {parse_filter_name(str(name)): row for name, row in rows.items()}
    if len(renamed) < len(rows):
        raise ValueError("two rows name the same filter. Remove one.")
    return renamed


def validate_cfa(rows: Any) -> tuple[str, ...]:
    """The tile as rows of capital letters. Raises ValueError if it is not a valid tile."""
    if not isinstance(rows, list | tuple) or not rows:
        raise ValueError("give the whole tile as a list of rows, such as [BG, IR].")
    rows = [map(str, row) if isinstance(row, list) else str(row).split() for row in rows]
    tile = tuple("".join(row).upper() for row in rows)
    if len({len(row) for row in tile}) > 1 or not re.fullmatch("[A-Z]+", "".join(tile)):
        raise ValueError("rows must be equally long, with one letter per pixel.")
    if max(len(tile), len(tile[0])) > limits.TILE_SIDE:
        raise ValueError(f"a tile has at most {limits.TILE_SIDE} pixels a side.")
    if tile in (("RGGB",), ("BGGR",), ("GRBG",), ("GBRG",)):
        warn(f"`cfa: [{tile[0]}]` is one row of stripes. Bayer is [{tile[0][:2]}, {tile[0][2:]}].")
    return tile


def parse_cfa_text(text: str) -> list[str]:
    """The rows given in `--cfa`. One word of square length, such as RGGB, is a square tile."""
    rows = re.findall(r"[^\s,/;\[\]]+", text.upper())
    if len(rows) == 1 and (side := math.isqrt(len(rows[0]))) ** 2 == len(rows[0]):
        return [rows[0][start : start + side] for start in range(0, side**2, side)]
    return rows


def _wrap_in_list(words: Any) -> Any:
    return [words] if isinstance(words, str) else [] if words is None else words


class _TableReference(Schema):
    table: str = Field(description="An npz file, relative to the profile.")


_LightName = Annotated[str, StringConstraints(pattern=r"^\w[\w -]*$", max_length=100)]
_Index = Annotated[int, Field(ge=0)]
_Efficiency = Annotated[float, Field(gt=0, le=1)]


class ProfileFile(Schema):
    """A sensor profile: what is known of a sensor and its lens."""

    version: int = Field(ge=1, description="The version of this format, which is 1.")
    name: str = Field(description="Names the sensor, and seeds the simulator's fixed patterns.")
    cfa: tuple[str, ...] = Field(
        description="The colour filter array's whole tile as stored, top row first: [BG, IR]."
    )
    description: str = Field(default="", description="Any text.")
    raw: RawLayout = Field(
        default_factory=RawLayout, description="How samples are stored, and their levels."
    )
    noise: SensorNoise | None = Field(
        default=None, description="The noise model; without it, noise is estimated from the frame."
    )
    responses: str | None = Field(
        default=None,
        description="A CSV of wavelength and each filter's quantum efficiency, before the "
        "`optics.filter`.",
    )
    peak_efficiency: Annotated[
        _Efficiency | dict[str, _Efficiency] | None, BeforeValidator(_key_by_filter_letter)
    ] = Field(
        default=None,
        description="Rescales relative `responses`: the highest curve's peak quantum efficiency as "
        "a fraction, before the filter; or each filter's, if each curve has a scale of its own.",
    )
    crosstalk: Annotated[
        dict[str, tuple[float, ...]] | None, BeforeValidator(_key_by_filter_letter)
    ] = Field(
        default=None,
        description="For each filter, what it passes of the bands R, G, B and I. Without it, an "
        "RGB-IR sensor's is derived from `responses`, or its IR leak estimated from the frame.",
    )
    psf: _TableReference | None = Field(
        default=None,
        description="Point-spread functions: kernels[depth, row, column, band, y, x] over the "
        "whole frame, and depths in m.",
    )
    optics: Optics | None = Field(default=None, description="The lens and its filter.")
    pixel_size: Annotated[float, Field(ge=0.3, le=100)] | None = Field(
        default=None, description="The pixel pitch in µm; 2 is assumed without it."
    )
    diffusion: float = Field(
        default=0.0,
        ge=0,
        le=5,
        description="Electrical crosstalk: how far electrons freed deep in the silicon spread, as "
        "a standard deviation in µm. `responses` are then those of pixels without neighbours.",
    )
    colour: SensorColour = Field(
        default_factory=SensorColour, description="White balance and colour correction."
    )
    lights: Annotated[dict[_LightName, Light], Field(max_length=limits.LIGHTS)] = Field(
        default_factory=dict,
        description="Calibrations under several lights, by name. Each frame gets a blend of them.",
    )
    shading: _TableReference | None = Field(
        default=None,
        description="Lens-shading correction: gains[row, column, filter] over the whole frame.",
    )
    weights: str | None = Field(
        default=None,
        description="The npz file that `isp train` wrote, relative to the profile. "
        "`restore_learned` uses it in place of the shipped weights.",
    )
    defects: tuple[tuple[_Index, _Index], ...] = Field(
        default=(), description="Defective pixels as [row, column] on the stored frame, from 0."
    )
    mismatch: Annotated[tuple[DerivedPart, ...], BeforeValidator(_wrap_in_list)] = Field(
        default=(),
        description="The parts that a simulation keeps as stated, even where they contradict "
        "`responses` or `optics`, to show what a wrong calibration costs.",
    )

    @field_validator("cfa", mode="before")
    @classmethod
    def _validate_cfa(cls, rows: Any) -> tuple[str, ...]:
        return validate_cfa(rows)
