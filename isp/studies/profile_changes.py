"""A profile with a study's changes, and without the derived parts that those outdate."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ..support.errors import IspError

# The parts of a profile that are derived, and the fields that each rests on.
LENS = ("f_number", "focal_length", "focus", "infrared_shift", "spherical", "coma", "astigmatism")
_SPECTRAL = ("responses", "optics.filter", "diffusion")
_RESTS_ON = {
    "crosstalk": _SPECTRAL,
    "psf": (*_SPECTRAL, "pixel_size", "optics.field_curvature", *(f"optics.{k}" for k in LENS)),
    "colour": (*_SPECTRAL, "crosstalk"),
}


def changed_profile(
    profile: dict[str, Any], fields: Mapping[str, Any], varied: set[str], simulates: bool
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The keys with `fields` set, and the parts that were dropped, to be derived again.

    `varied` are the fields that any run of the study sets.
    """
    content = copy.deepcopy(profile)
    for key, value in fields.items():
        _set(content, key, value)
    stated = varied
    if content.get("diffusion") and touches(varied, ("pixel_size", "cfa")):
        varied = varied | {"diffusion"}  # these decide how much it mixes the filters
    # A part that the study sets by itself is what the user wants restoration to believe.
    asked = content.get("mismatch") or []
    kept = {*map(str, asked if isinstance(asked, list) else [asked])}
    kept |= {part for part in _RESTS_ON if touches(stated, [part]) and content.get(part)}
    derived = tuple(
        part
        for part, sources in _RESTS_ON.items()
        if part not in kept and content.get(part) and touches(varied, sources)
        if _can_derive(part, content, simulates)
    )
    stale = {
        *derived,
        *["lights"] * ("colour" not in kept and touches(varied, _SPECTRAL)),
    }
    content = {key: value for key, value in content.items() if key not in stale}
    if kept and (simulates or asked):
        content["mismatch"] = sorted(kept)
    return content, derived


def _set(content: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    target: Any = content
    for parent in parents:
        if isinstance(target, dict) and target.get(parent) is None:
            target[parent] = {}
        target = target[parent] if isinstance(target, dict) else None
    if not isinstance(target, dict):
        raise IspError(f"sensor.{key} is no key of a profile. Check its spelling.")
    target[last] = copy.deepcopy(value)


def touches(varied: Collection[str], fields: Iterable[str]) -> bool:
    """`optics` touches `optics.filter`, and `crosstalk.R` touches `crosstalk`."""
    return any(
        f"{a}.".startswith(f"{b}.") or f"{b}.".startswith(f"{a}.") for a in fields for b in varied
    )


def _can_derive(part: str, content: Mapping[str, Any], simulates: bool) -> bool:
    """Only the simulator makes PSFs from the optics, and only R, G, B and I have a crosstalk."""
    if not content.get("responses"):
        return False
    if part == "psf":
        return simulates and bool(content.get("optics"))
    letters = {letter for letter in str(content.get("cfa")).upper() if letter.isalpha()}
    return part != "crosstalk" or letters == set("RGBI")
