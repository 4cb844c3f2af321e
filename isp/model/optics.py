"""The lens and its filter, as a profile states them for the simulator."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ..support.schema import Schema
from .spectra import Spectra

_Positive = Annotated[float, Field(gt=0)]
_Wavefront = Annotated[float, Field(ge=-20, le=20)]

# Modelled filters, as the ranges in nm that they pass.
FILTERS = {
    "none": [(0, 9999)],
    "ir-cut": [(405, 652)],
    "dual-850": [(405, 652), (828, 874)],
    "dual-940": [(405, 652), (915, 965)],
}


class Optics(Schema):
    """Aberrations are µm of wavefront at the pupil's rim, in the frame's corner."""

    f_number: Annotated[float, Field(ge=0.7, le=64)] = 2.0
    focal_length: _Positive = 4.0  # mm
    focus: _Positive = 1.0  # m
    filter: str = "none"
    infrared_shift: Annotated[float, Field(ge=-500, le=500)] = 0.0  # µm of focus, 550 to 850 nm
    spherical: _Wavefront = 0.0
    coma: _Wavefront = 0.0
    astigmatism: _Wavefront = 0.0
    field_curvature: _Wavefront = 0.0
    corner_brightness: Annotated[float, Field(ge=0.01, le=1)] = 1.0

    @property
    def varies_over_field(self) -> bool:
        return bool(self.coma or self.astigmatism or self.field_curvature)


def modelled_filter(name: str) -> Spectra:
    nm = np.arange(300.0, 1201.0, 5.0)
    passed = sum(
        np.tanh((nm - low) / 10) - np.tanh((nm - high) / 10) for low, high in FILTERS[name]
    )
    return Spectra(nm, (name,), np.reshape(passed, (-1, 1)) / 2)


def behind(responses: Spectra, transmission: Spectra) -> Spectra:
    """The responses with a filter in front. Past its measured range, a filter stays level."""
    nm = np.union1d(responses.wavelengths, transmission.wavelengths)
    nm = nm[(nm >= responses.wavelengths[0]) & (nm <= responses.wavelengths[-1])]
    passed = np.interp(nm, transmission.wavelengths, transmission.values[:, 0]).clip(0)
    passed /= 100 if passed.max() > 1.5 else 1
    return Spectra(nm, responses.names, responses.at(nm) * passed[:, None])
