"""Apply a study's changes to a sensor profile, and drop the tables that they make stale.

A profile's crosstalk, PSFs and colour correction are derived from its other fields. If a study
changes one of those fields, the stored table is removed, so that the run derives it again.
"""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ..support.errors import IspError

_LENS = ("f_number", "focal_length", "focus", "infrared_shift", "spherical", "coma", "astigmatism")
_SPECTRAL = ("responses", "optics.filter", "diffusion")
# Each derived part of a profile, and the fields that it depends on.
_DEPENDENCIES = {
    "crosstalk": _SPECTRAL,
    "psf": (*_SPECTRAL, "pixel_size", "optics.field_curvature", *(f"optics.{k}" for k in _LENS)),
    "colour": (*_SPECTRAL, "crosstalk"),
}


def apply_profile_changes(
    profile: dict[str, Any], fields: Mapping[str, Any], varied: set[str], is_simulated: bool
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """A copy of the profile with `fields` set, and the names of the parts dropped from it.

    `varied` are the fields that any job of the study sets. `is_simulated` says whether the
    pipeline simulates the capture.
    """
    content = copy.deepcopy(profile)
    for key, value in fields.items():
        _set_field(content, key, value)
    set_directly = varied
    if content.get("diffusion") and is_varied(("pixel_size", "cfa"), varied):
        varied = varied | {"diffusion"}  # how much it mixes the filters depends on these two
    # Keep the parts listed under `mismatch`, and those that the study sets directly: the user
    # wants restoration to use them, even if they disagree with the rest of the profile.
    mismatch = content.get("mismatch") or []
    kept = {*map(str, mismatch if isinstance(mismatch, list) else [mismatch])}
    kept |= {
        part for part in _DEPENDENCIES if is_varied([part], set_directly) and content.get(part)
    }
    derived = tuple(
        part
        for part, sources in _DEPENDENCIES.items()
        if part not in kept and content.get(part) and is_varied(sources, varied)
        if _can_derive(part, content, is_simulated)
    )
    stale = set(derived)
    if "colour" not in kept and is_varied(_SPECTRAL, varied):
        stale.add("lights")
    if is_varied(["cfa"], varied) and not is_varied(["weights"], varied):
        stale.add("weights")  # they serve one tile, so every tile gets the default restoration
    content = {key: value for key, value in content.items() if key not in stale}
    if kept and (is_simulated or mismatch):
        content["mismatch"] = sorted(kept)
    return content, derived


def _set_field(content: dict[str, Any], key: str, value: Any) -> None:
    """Set a field by its dotted path, and create any missing parents."""
    *parents, last = key.split(".")
    target: Any = content
    for parent in parents:
        if isinstance(target, dict) and target.get(parent) is None:
            target[parent] = {}
        target = target[parent] if isinstance(target, dict) else None
    if not isinstance(target, dict):
        raise IspError(f"sensor.{key} is no key of a profile. Check its spelling.")
    target[last] = copy.deepcopy(value)


def is_varied(fields: Iterable[str], varied: Collection[str]) -> bool:
    """Whether any of `fields` is among `varied`, or is a parent or a child of one of them.

    So varying `optics` varies `optics.filter`, and varying `crosstalk.R` varies `crosstalk`.
    """
    return any(
        f"{a}.".startswith(f"{b}.") or f"{b}.".startswith(f"{a}.") for a in fields for b in varied
    )


def _can_derive(part: str, content: Mapping[str, Any], is_simulated: bool) -> bool:
    """All parts need the responses. PSFs also need the simulator, and crosstalk an RGBI tile."""
    if not content.get("responses"):
        return False
    if part == "psf":
        return is_simulated and bool(content.get("optics"))
    letters = {letter for letter in str(content.get("cfa")).upper() if letter.isalpha()}
    return part != "crosstalk" or letters == set("RGBI")
