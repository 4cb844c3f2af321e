"""What is known about a sensor and its lens."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ..support.errors import IspError
from ..support.schema import Schema
from .optics import Optics
from .psf import PsfTable
from .spectra import Spectra

Origin = Literal["profile", "metadata", "setting", "responses", "optics", "estimated", "ideal"]
Triple = tuple[float, float, float]
_Gain = Annotated[float, Field(gt=0)]

# What a filter passes of R, G, B and I when the profile has no crosstalk matrix.
_IDEAL_FILTERS = {
    "R": (1, 0, 0, 0),
    "G": (0, 1, 0, 0),
    "B": (0, 0, 1, 0),
    "I": (0, 0, 0, 1),
    "W": (1, 1, 1, 0),
    "C": (1, 1, 1, 0),
    "Y": (1, 1, 0, 0),
}
BAND_NAMES = {1: ("Y",), 3: ("R", "G", "B"), 4: ("R", "G", "B", "I")}
_PARTS = ("cfa", "noise", "responses", "crosstalk", "psf", "white_balance", "colour_matrix")


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


class RawLayout(Schema):
    """How samples are stored. Levels are right-justified counts; None is left to the file."""

    width: Annotated[int, Field(gt=0)] | None = None
    height: Annotated[int, Field(gt=0)] | None = None
    bits: Annotated[int, Field(ge=1, le=16)] | None = None
    black_level: float | dict[str, float] | None = None
    white_level: Annotated[float, Field(gt=0)] | None = None
    packing: Annotated[Literal["none", "mipi"], BeforeValidator(_lower)] = "none"
    stride: Annotated[int, Field(gt=0)] | None = None
    byte_order: Annotated[Literal["little", "big"], BeforeValidator(_lower)] = "little"
    justify: Annotated[Literal["right", "left"], BeforeValidator(_lower)] = "right"


class SensorNoise(Schema):
    """Shot and read noise in electrons; `full_well` is reached at the white level."""

    full_well: Annotated[float, Field(gt=0)]
    read_noise: Annotated[float, Field(ge=0)] = 0.0
    dark_current: Annotated[float, Field(ge=0)] = 0.0  # per second
    dsnu: Annotated[float, Field(ge=0)] = 0.0
    prnu: Annotated[float, Field(ge=0, le=0.5)] = 0.0  # a share of the signal
    defect_rate: Annotated[float, Field(ge=0, le=0.1)] = 0.0


class SensorColour(Schema):
    """Gains for R, G and B, and the matrix from balanced bands to linear sRGB."""

    white_balance: tuple[_Gain, _Gain, _Gain] | None = None
    matrix: tuple[Triple, Triple, Triple] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """A loaded sensor profile; see `load_sensor`. Parts that are not known are None."""

    name: str
    cfa: tuple[str, ...]
    description: str = ""
    raw: RawLayout = field(default_factory=RawLayout)
    noise: SensorNoise | None = None
    responses: Spectra | None = None
    crosstalk: Mapping[str, tuple[float, ...]] | None = None
    psf: PsfTable | None = None
    optics: Optics | None = None
    pixel_size: float | None = None
    white_balance: Triple | None = None
    colour_matrix: tuple[Triple, ...] | None = None
    shading: np.ndarray | None = None
    defects: tuple[tuple[int, int], ...] = ()
    origins: Mapping[str, Origin] = field(default_factory=dict)

    @property
    def filters(self) -> tuple[str, ...]:
        """The tile's letters, once each: R, G, B and I first, then the alphabet."""
        letters = set("".join(self.cfa))
        return (*(f for f in "RGBI" if f in letters), *sorted(letters - set("RGBI")))

    @property
    def bands(self) -> tuple[str, ...]:
        if self.crosstalk is not None:
            return BAND_NAMES[len(next(iter(self.crosstalk.values())))]
        return BAND_NAMES[1 if len(self.filters) == 1 else 4 if "I" in self.filters else 3]

    @property
    def tile(self) -> np.ndarray:
        """The CFA tile as indices into `filters`."""
        return np.array([[self.filters.index(letter) for letter in row] for row in self.cfa])

    @property
    def mixing(self) -> np.ndarray:
        """The crosstalk matrix, filters × bands, or the ideal one."""
        if self.crosstalk is not None:
            return np.array([self.crosstalk[letter] for letter in self.filters], float)
        if len(self.filters) == 1:
            return np.ones((1, 1))
        if unknown := set(self.filters) - set(_IDEAL_FILTERS):
            raise IspError(
                f"sensor '{self.name}': what the filter {min(unknown)} passes is unknown. "
                "Add a crosstalk matrix to the profile."
            )
        return np.array([_IDEAL_FILTERS[f][: len(self.bands)] for f in self.filters], float)

    @property
    def levels(self) -> tuple[np.ndarray, float]:
        """The black level of each filter, and the white level, in counts."""
        black = self.raw.black_level or 0.0
        each = [black[letter] if isinstance(black, dict) else black for letter in self.filters]
        return np.array(each), self.raw.white_level or 2.0 ** (self.raw.bits or 16) - 1

    def updated(self, origin: Origin, **parts: Any) -> "Sensor":
        """A copy with new parts, which remembers for the run record where they came from."""
        return replace(self, **parts, origins={**self.origins, **dict.fromkeys(parts, origin)})

    def part_origins(self) -> dict[str, Origin]:
        stated: dict[str, Origin] = {
            part: "ideal" if getattr(self, part) is None else "profile" for part in _PARTS
        }
        return {**stated, **self.origins}
