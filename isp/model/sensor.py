"""The sensor profile in memory: CFA, raw layout, noise, colour, crosstalk and lens."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, TypedDict, get_args

import numpy as np
from pydantic import BeforeValidator, Field

from ..support.errors import IspError
from ..support.schema import Schema
from .companding import MAX_BITS, Companding
from .crosstalk import derive_crosstalk_rows
from .diffusion import Diffusion
from .display import Displayable
from .optics import Optics
from .psf import PsfTable
from .quantum_efficiency import ResponseScale, classify_scale
from .spectra import Spectra

Origin = Literal[
    "profile", "metadata", "setting", "responses", "optics", "lights", "estimated", "ideal"
]
DerivedPart = Literal["crosstalk", "psf", "colour"]
Triple = tuple[float, float, float]
_Positive = Annotated[float, Field(gt=0)]
_Count = Annotated[int, Field(gt=0)]
Packing = Literal["none", "mipi", "lsb", "gige", "msb"]
_MAX_OFFSET = 2**32  # bytes; a sanity limit on a dump's header
DEFAULT_PIXEL_SIZE = 2.0  # µm; assumed where the profile states none

# Each filter's row of the crosstalk matrix (R, G, B, I), where the profile has no matrix.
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


def _to_lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


class RawLayout(Schema):
    """How samples are stored. Levels are right-justified linear counts; None means unstated."""

    width: _Count | None = Field(default=None, description="Pixels in a row of the stored frame.")
    height: _Count | None = Field(default=None, description="Rows in the stored frame.")
    bits: Annotated[int, Field(ge=1, le=MAX_BITS)] | None = Field(
        default=None, description="Bits per stored sample."
    )
    black_level: float | dict[str, float] | None = Field(
        default=None, description="Counts with no light: one number, or one per filter letter."
    )
    white_level: _Positive | None = Field(
        default=None, description="Counts at saturation; 2^bits − 1 unless a file says otherwise."
    )
    packing: Annotated[Packing, BeforeValidator(_to_lower_case)] = Field(
        default="none",
        description="`none` is whole bytes for each sample; `mipi` is CSI-2 RAW6 to RAW24; `lsb` "
        "is a GenICam bit stream such as Mono12p; `gige` is GigE Vision's 10Packed or 12Packed; "
        "`msb` is a bit stream with the highest bit first, such as V4L2's Y10B.",
    )
    stride: _Count | None = Field(
        default=None, description="Bytes from one row to the next, if rows are padded."
    )
    byte_order: Annotated[Literal["little", "big"], BeforeValidator(_to_lower_case)] = Field(
        default="little", description="The order of the bytes of an unpacked sample."
    )
    justify: Annotated[Literal["right", "left"], BeforeValidator(_to_lower_case)] = Field(
        default="right", description="Whether an unpacked sample is in its word's low or high bits."
    )
    sample_bytes: Annotated[int, Field(ge=1, le=4)] | None = Field(
        default=None, description="Bytes of an unpacked sample; else 1, 2 or 4, as `bits` needs."
    )
    offset: Annotated[int, Field(ge=0, le=_MAX_OFFSET)] | None = Field(
        default=None, description="Bytes before the first frame of a dump."
    )
    companding: Companding | None = Field(
        default=None, description="The knees of the curve from stored codes to linear counts."
    )

    @property
    def full_scale(self) -> float:
        """The highest linear count that can be stored."""
        if self.companding is None:
            return 2.0 ** (self.bits or 16) - 1
        return float(self.companding.expand(np.array(2 ** (self.bits or MAX_BITS) - 1)))

    def linear(self) -> "RawLayout":
        """The layout of the same frame once it is decompanded to unpacked linear counts."""
        if self.companding is None:
            return self
        white = self.white_level or self.full_scale
        return RawLayout(
            width=self.width,
            height=self.height,
            bits=min(max(int(white).bit_length(), 1), MAX_BITS),
            black_level=self.black_level,
            white_level=white,
        )


class SensorNoise(Schema):
    """The parameters of EMVA 1288's linear camera model. `noise.py` turns them into variances."""

    full_well: float = Field(
        gt=0,
        description="Electrons at the white level, at the gain in use. It sets the shot noise.",
    )
    read_noise: float = Field(
        default=0.0, ge=0, description="Temporal noise in the dark, in electrons RMS."
    )
    dark_current: float = Field(
        default=0.0, ge=0, description="Electrons per second in the dark, for the simulator."
    )
    dsnu: float = Field(
        default=0.0,
        ge=0,
        description="Dark signal non-uniformity: fixed pixel offsets, in electrons RMS.",
    )
    prnu: float = Field(
        default=0.0,
        ge=0,
        le=0.5,
        description="Photo-response non-uniformity: fixed gain errors, as an RMS fraction.",
    )
    defect_rate: float = Field(
        default=0.0,
        ge=0,
        le=0.1,
        description="The fraction of pixels that the simulator makes hot or dead.",
    )
    row_noise: float = Field(
        default=0.0,
        ge=0,
        description="Temporal row noise, in electrons RMS: an offset that a row's pixels share, "
        "new in every frame. It is in addition to `read_noise`.",
    )
    column_noise: float = Field(default=0.0, ge=0, description="As `row_noise`, for columns.")
    row_dsnu: float = Field(
        default=0.0,
        ge=0,
        description="Row fixed-pattern noise, in electrons RMS: a fixed offset that a row's "
        "pixels share. It is in addition to `dsnu`.",
    )
    column_dsnu: float = Field(default=0.0, ge=0, description="As `row_dsnu`, for columns.")


class SensorColour(Schema):
    """The white balance and colour correction matrix that take the bands to linear sRGB."""

    white_balance: tuple[_Positive, _Positive, _Positive] | None = Field(
        default=None, description="Gains for R, G and B; else the camera file's, or estimated."
    )
    matrix: tuple[Triple, Triple, Triple] | None = Field(
        default=None,
        description="The colour correction matrix, from balanced bands to linear sRGB, by rows.",
    )


class ResponseSource(TypedDict):
    """Facts about the response curves that are lost once the filter is multiplied in.

    `scale` is that of the bare curves, and `filter` the filter's name. `total` is the sum of the
    loaded `responses`: a checksum, which shows if they have since been replaced.
    """

    scale: ResponseScale
    filter: str
    total: float


class Light(Schema):
    """The calibration for one illuminant. A part that is None falls back to the profile's own."""

    white_balance: tuple[_Positive, _Positive, _Positive] = Field(
        description="Gains for R, G and B that make a white surface white in this light."
    )
    matrix: tuple[Triple, Triple, Triple] | None = Field(
        default=None, description="The colour correction matrix for this light."
    )
    crosstalk: dict[str, tuple[float, ...]] | None = Field(
        default=None, description="The crosstalk, with the IR leak of this light's infrared."
    )
    infrared: Annotated[float, Field(ge=0)] | None = Field(
        default=None, description="The I band over the G band, on typical surfaces in this light."
    )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Sensor(Displayable):
    """A loaded sensor profile; see `load_sensor`. Parts that are not known are None.

    `cfa`, `defects` and the PSF and shading tables describe the whole frame as it is read out. If
    `follows_frame` is set, they have been cropped and rotated along with a frame instead.
    `responses` already include the lens's filter and the effect of `diffusion`. `mismatch` names
    the parts that the simulator keeps as stated even if they contradict `responses` or `optics`.
    `weights` has the bytes of the file that `isp train` wrote, as uint8.
    """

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
    follows_frame: bool = False
    mismatch: tuple[str, ...] = ()
    lights: Mapping[str, Light] = field(default_factory=dict)
    response_source: ResponseSource | None = None
    diffusion: float = 0.0
    weights: np.ndarray | None = field(default=None, repr=False, metadata={"omit_none": True})

    @functools.cached_property
    def filters(self) -> tuple[str, ...]:
        """The tile's distinct letters: R, G, B and I first, then any others alphabetically."""
        letters = set("".join(self.cfa))
        return (*(f for f in "RGBI" if f in letters), *sorted(letters - set("RGBI")))

    @property
    def bands(self) -> tuple[str, ...]:
        """The names of the bands that unmixing gives: Y; R, G, B; or R, G, B, I."""
        if self.crosstalk is not None:
            return BAND_NAMES[len(next(iter(self.crosstalk.values())))]
        return BAND_NAMES[1 if len(self.filters) == 1 else 4 if "I" in self.filters else 3]

    @property
    def tile(self) -> np.ndarray:
        """The CFA tile as indices into `filters`."""
        return self._tile.copy()

    @functools.cached_property
    def _tile(self) -> np.ndarray:
        return np.array([[self.filters.index(letter) for letter in row] for row in self.cfa])

    @property
    def pixel_diffusion(self) -> Diffusion | None:
        """The model of `diffusion` for this tile and pixel size, or None if there is none."""
        deviation = self.diffusion / (self.pixel_size or DEFAULT_PIXEL_SIZE)
        return Diffusion(self.tile, deviation) if deviation > 1e-6 else None

    @property
    def leaves_crosstalk_to_responses(self) -> bool:
        """Whether the crosstalk has to be derived from `responses`, because none is stated.

        This applies only to RGB-IR sensors. Without IR, the colour matrix does the unmixing.
        """
        is_rgbir = self.filters == BAND_NAMES[4]
        return is_rgbir and self.crosstalk is None and self.responses is not None

    @functools.cached_property
    def derived_crosstalk(self) -> Mapping[str, tuple[float, ...]] | None:
        """The crosstalk's rows as derived from `responses`; None if not needed or singular."""
        if self.responses is None or not self.leaves_crosstalk_to_responses:
            return None
        return derive_crosstalk_rows(self.responses, self.bands)

    @property
    def unmixing(self) -> np.ndarray:
        """The pseudo-inverse of `mixing`, bands × filters: from the filters' signals to bands."""
        return np.linalg.pinv(self.mixing)

    @property
    def mixing(self) -> np.ndarray:
        """The crosstalk matrix, filters × bands: as stated, else derived, else the ideal one."""
        if (rows := self.crosstalk or self.derived_crosstalk) is not None:
            return np.array([rows[letter] for letter in self.filters], float)
        if len(self.filters) == 1:
            return np.ones((1, 1))
        if unknown := set(self.filters) - set(_IDEAL_FILTERS):
            raise IspError(
                f"sensor '{self.name}': the response of the filter {min(unknown)} is unknown. "
                "Add a crosstalk matrix to the profile."
            )
        return np.array([_IDEAL_FILTERS[f][: len(self.bands)] for f in self.filters], float)

    @property
    def levels(self) -> tuple[np.ndarray, float]:
        """The black level of each filter, and the white level, in counts."""
        black = self.raw.black_level or 0.0
        each = [black[letter] if isinstance(black, dict) else black for letter in self.filters]
        return np.array(each), self.raw.white_level or self.raw.full_scale

    @property
    def response_scale(self) -> ResponseScale:
        """Whether `responses` are quantum efficiency, judged before the filter where possible."""
        if source := self._get_response_source():
            return source["scale"]
        return "absolute" if self.responses is None else classify_scale(self.responses)

    @property
    def applied_filter(self) -> str | None:
        """The filter that `responses` were loaded through, if that is known."""
        return source["filter"] if (source := self._get_response_source()) else None

    def _get_response_source(self) -> ResponseSource | None:
        """`response_source`, unless `responses` have been replaced since they were loaded."""
        source, curves = self.response_source, self.responses
        if source is None or curves is None:
            return None
        return source if np.isclose(curves.values.sum(), source["total"]) else None

    @property
    def stated_parts(self) -> tuple[str, ...]:
        """Which of `crosstalk`, `psf` and `colour` the profile has. `mismatch` may name these."""
        parts = self.crosstalk, self.psf, self.colour_matrix or self.white_balance
        named = zip(get_args(DerivedPart), parts, strict=True)
        return tuple(name for name, part in named if part is not None)

    def describe_mismatch_error(self) -> str | None:
        """An error message if `mismatch` names a part that is unknown or absent; else None."""
        for part in (self.mismatch,) if isinstance(self.mismatch, str) else self.mismatch:
            if part not in get_args(DerivedPart):
                return f"mismatch names '{part}'. Choose from {', '.join(get_args(DerivedPart))}."
            if part not in self.stated_parts:
                return (
                    f"mismatch names {part}, but the profile has no `{part}` to keep. State the "
                    f"`{part}` that restoration should use, or remove it from `mismatch`."
                )
        return None

    def updated(self, origin: Origin, **parts: Any) -> "Sensor":
        """A copy with these parts replaced, and their `origin` noted for the run record."""
        return replace(self, **parts, origins={**self.origins, **dict.fromkeys(parts, origin)})

    def part_origins(self) -> dict[str, Origin]:
        """Where each part of the profile came from, for the run record."""
        stated: dict[str, Origin] = {
            part: "ideal" if getattr(self, part) is None else "profile" for part in _PARTS
        }
        stated |= self.origins
        if self.derived_crosstalk is not None:
            stated["crosstalk"] = "responses"
        return stated
