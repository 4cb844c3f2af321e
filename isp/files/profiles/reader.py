"""Load a sensor profile and its tables into a Sensor, and check that its parts agree."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...model.crosstalk import MAX_CONDITION
from ...model.optics import FILTERS, Optics, apply_filter, make_filter
from ...model.quantum_efficiency import ResponseScale, classify_scale
from ...model.sensor import (
    BAND_NAMES,
    Sensor,
)
from ...model.spectra import Spectra
from ...support.errors import IspError, warn
from ..locations import locate_yaml
from ..results.destinations import follow_link
from ..yaml_loader import Document, load_document
from .schema import VERSION, ProfileFile
from .tables import (
    read_filter_curve,
    read_psf_table,
    read_responses,
    read_shading_table,
    read_weights_bytes,
)

T = TypeVar("T")
# The keys that become the Sensor's fields of the same name, unchanged.
_COPIED_KEYS = (
    *("name", "cfa", "description", "raw", "noise", "crosstalk", "defects"),
    *("optics", "pixel_size", "diffusion"),
)


def load_sensor(profile: str | Path | Mapping[str, Any]) -> Sensor:
    """Load a shipped profile by name, a YAML file, or a mapping with the same keys."""
    if isinstance(profile, Mapping):
        document, folders = Document("sensor profile", dict(profile)), [Path()]
    else:
        path = locate_yaml("sensor", profile)
        # A linked profile's tables lie beside the file itself, or else beside the link.
        document, folders = load_document(path), [follow_link(path).parent, path.parent]
    return build_sensor(document, folders)


def build_sensor(document: Document, folders: list[Path]) -> Sensor:
    """Build a Sensor from a parsed profile. Each table comes from the first folder that has it."""
    stated = document.validate(ProfileFile, VERSION)
    fields: dict[str, Any] = {key: getattr(stated, key) for key in _COPIED_KEYS}
    sensor = Sensor(**fields)
    _check_crosstalk(
        sensor, document.locate_key("cfa" if sensor.crosstalk is None else "crosstalk")
    )
    _check_levels(sensor, document)

    def read_table(key: str, name: str, read: Callable[[Path], T]) -> T:
        paths = [folder / name.replace("\\", "/") for folder in folders]
        try:
            return read(next((path for path in paths if os.access(path, os.F_OK)), paths[-1]))
        except IspError as error:
            raise IspError(f"{document.locate_key(key)}: {key}: {error}") from None

    _check_peaks(stated, sensor, document)
    if stated.responses is not None:
        curves = read_table(
            "responses", stated.responses, lambda path: read_responses(path, sensor)
        )
        curves, scale = _rescale_responses(curves, stated.peak_efficiency)
        if (name := (stated.optics or Optics()).filter) != "none":
            transmission = (
                make_filter(name)
                if name in FILTERS
                else read_table("optics", name, read_filter_curve)
            )
            curves = apply_filter(curves, transmission)
        if (diffusion := sensor.pixel_diffusion) is not None:
            curves = diffusion.mix(curves)
        source = {"scale": scale, "filter": name, "total": float(curves.values.sum())}
        fields |= {"responses": curves, "response_source": source}
    if stated.psf is not None:
        fields["psf"] = read_table(
            "psf", stated.psf.table, lambda path: read_psf_table(path, len(sensor.bands))
        )
    if stated.shading is not None:
        fields["shading"] = read_table(
            "shading", stated.shading.table, lambda path: read_shading_table(path, sensor)
        )
    if stated.weights is not None:
        fields["weights"] = read_table("weights", stated.weights, read_weights_bytes)
    fields |= {"white_balance": stated.colour.white_balance, "colour_matrix": stated.colour.matrix}
    fields |= _resolve_lights(stated, sensor, document)
    sensor = Sensor(**fields, mismatch=tuple(dict.fromkeys(stated.mismatch)))
    if fault := sensor.describe_mismatch_error():
        raise IspError(f"{document.locate_key('mismatch')}: {fault}")
    return sensor


def _resolve_lights(stated: ProfileFile, sensor: Sensor, document: Document) -> dict[str, Any]:
    """Check the profile's `lights`, and return the Sensor fields that follow from them.

    If the profile has no crosstalk or colour matrix of its own, it gets those of the first light
    that has them. They serve pipelines that do not choose among the lights.
    """
    parts: dict[str, Any] = {"lights": stated.lights}
    for name, light in reversed(stated.lights.items()):
        where, under_light = (
            document.locate_key("lights", name),
            replace(sensor, crosstalk=light.crosstalk),
        )
        if light.crosstalk is not None:
            _check_crosstalk(under_light, where)
        if len(sensor.bands) < 3 or (light.crosstalk and under_light.bands != sensor.bands):
            raise IspError(
                f"{where}: a light needs the bands R, G and B, and in its crosstalk a column for "
                f"each of this sensor's: {', '.join(sensor.bands)}."
            )
        if light.crosstalk and stated.crosstalk is None and stated.responses is None:
            parts["crosstalk"] = light.crosstalk
        if light.matrix and stated.colour.matrix is None:
            parts["colour_matrix"] = light.matrix
    return parts


def _check_peaks(stated: ProfileFile, sensor: Sensor, document: Document) -> None:
    peak, where = stated.peak_efficiency, document.locate_key("peak_efficiency")
    if peak is not None and stated.responses is None:
        raise IspError(f"{where}: peak_efficiency has no `responses` to rescale. Add them.")
    if isinstance(peak, dict) and set(peak) != set(sensor.filters):
        raise IspError(f"{where}: give a peak_efficiency for each of {', '.join(sensor.filters)}.")


def _rescale_responses(
    curves: Spectra, peak: float | dict[str, float] | None
) -> tuple[Spectra, ResponseScale]:
    """The curves scaled to the stated peak quantum efficiency, and their resulting Scale."""
    scale, values = classify_scale(curves), curves.values
    if isinstance(peak, dict):
        peaks = np.array([peak[letter] for letter in curves.names])
        return replace(curves, values=values * peaks / values.max(0)), "absolute"
    if peak is None:
        return curves, scale
    # If each curve was normalised to its own peak, one common factor cannot restore their ratios.
    rescaled = replace(curves, values=values * peak / values.max())
    return rescaled, "each" if scale == "each" else "absolute"


def _check_crosstalk(sensor: Sensor, where: str) -> None:
    """Raise unless the crosstalk matrix has a row for each filter and can be inverted."""
    if sensor.crosstalk is not None:
        if missing := [letter for letter in sensor.filters if letter not in sensor.crosstalk]:
            raise IspError(f"{where}: crosstalk has no row for the filter {missing[0]}. Add it.")
        lengths = {len(row) for row in sensor.crosstalk.values()}
        if len(lengths) > 1 or not lengths <= set(BAND_NAMES):
            raise IspError(
                f"{where}: every crosstalk row needs one number per band: R, G, B, and I if the "
                "sensor separates infrared."
            )
    try:
        mixing = sensor.mixing
    except IspError as error:
        raise IspError(f"{where}: {error}") from None
    singular_values = np.linalg.svd(mixing, compute_uv=False)
    if (
        len(singular_values) < len(sensor.bands)
        or singular_values[-1] * MAX_CONDITION <= singular_values[0]
    ):
        raise IspError(
            f"{where}: the crosstalk matrix is singular: the filters {', '.join(sensor.filters)} "
            f"cannot tell the bands {', '.join(sensor.bands)} apart. Check for a repeated or "
            "empty row, or a band too many."
        )


def _check_levels(sensor: Sensor, document: Document) -> None:
    """Check that the black and white levels, bit depth and companding curve fit each other."""
    raw, where = sensor.raw, document.locate_key("raw", "black_level")
    black = raw.black_level
    if isinstance(black, dict) and set(black) != set(sensor.filters):
        raise IspError(f"{where}: give one black_level for each of {', '.join(sensor.filters)}.")
    highest_black = max(black.values()) if isinstance(black, dict) else black or 0
    white = raw.white_level or raw.full_scale
    if highest_black >= white:
        raise IspError(f"{where}: black_level must be below the white level, {white:g}.")
    if raw.bits and raw.sample_bytes and raw.bits > 8 * raw.sample_bytes:
        raise IspError(
            f"{document.locate_key('raw', 'sample_bytes')}: {raw.bits} bits do not fit in "
            f"{raw.sample_bytes} bytes. Raise `sample_bytes`, or leave it out."
        )
    where = document.locate_key("raw", "white_level")
    if (curve := raw.companding) is None:
        if raw.bits and white > raw.full_scale + 1:
            raise IspError(
                f"{where}: white_level {white:g} does not fit in {raw.bits} bits. Give levels in "
                "right-justified counts, raise `bits`, or state the sensor's `companding`."
            )
    elif raw.bits and curve.codes[-1] > 2**raw.bits:
        raise IspError(
            f"{document.locate_key('raw', 'companding')}: the companding code {curve.codes[-1]} "
            f"does not fit in {raw.bits} bits. `codes` and `bits` are those of the stored samples."
        )
    elif white > curve.linear[-1] + 1:
        raise IspError(
            f"{where}: white_level {white:.0f} is past the end of the companding curve, "
            f"{curve.linear[-1]:.0f}. Lower it, or add the last knee."
        )
    elif white <= curve.codes[-1] < curve.linear[-1] / 2:
        warn(
            f"{where}: white_level {white:g} looks like a code. With `companding`, levels are "
            f"linear counts, which here reach {curve.linear[-1]:.0f}."
        )
