"""Write a Sensor as a profile, or update some keys of a profile file and keep the rest."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic_core import to_jsonable_python

from ...model.sensor import Sensor
from ...support import limits
from ...support.errors import IspError
from ..paths import escape_non_utf8
from ..text import read_text
from ..yaml_loader import parse_document
from .tables import encode_npz, encode_psf_table, encode_spectra_csv

PROFILE_NAME = "profile.yaml"


class _Dumper(yaml.SafeDumper):
    """Leaves text unquoted even if it looks like a number, since our loader types by schema."""

    yaml_implicit_resolvers = {
        first: [rule for rule in rules if rule[0].endswith(":null")]
        for first, rules in yaml.SafeDumper.yaml_implicit_resolvers.items()
    }


for _kind in (int, float):
    _Dumper.add_representer(_kind, lambda dumper, number: dumper.represent_str(repr(number)))


def _dump_yaml(content: Mapping[str, Any]) -> str:
    """YAML in which each top-level key starts a line, and the innermost collections are inline."""
    text = yaml.dump(
        {
            **to_jsonable_python(content),
            "_": [0],
        },  # this nested value forces block style at the top
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=100,
    )
    return text.removesuffix("_: [0]\n")


def encode_profile(sensor: Sensor) -> dict[str, bytes]:
    """The contents of a profile and its tables, by file name. They load as the same sensor."""
    colour = {"white_balance": sensor.white_balance, "matrix": sensor.colour_matrix}
    # These keys are left out at their defaults, so that older releases can open the file.
    lines = ("row_noise", "column_noise", "row_dsnu", "column_dsnu")
    unset = {key for key in lines if not getattr(sensor.noise, key, 0)}
    flares = {"flare": 0, "infrared_flare": None}
    unstated = [key for key, none in flares.items() if getattr(sensor.optics, key, none) == none]
    content: dict[str, Any] = {
        "version": 1,
        "name": escape_non_utf8(sensor.name),  # it may come from a file name
        **{key: getattr(sensor, key) for key in ("description", "cfa", "pixel_size", "diffusion")},
        "raw": sensor.raw.model_dump(exclude_none=True),
        "noise": sensor.noise and sensor.noise.model_dump(exclude=unset),
        "crosstalk": sensor.crosstalk,
        "colour": {key: value for key, value in colour.items() if value},
        "lights": {n: light.model_dump(exclude_none=True) for n, light in sensor.lights.items()},
        "defects": sensor.defects,
        "mismatch": [part for part in sensor.stated_parts if part in sensor.mismatch],
        # The responses that are written already include the optical filter.
        "optics": sensor.optics and sensor.optics.model_dump(exclude={"filter", *unstated}),
    }
    files = {}
    if (curves := sensor.responses) is not None:
        if (diffusion := sensor.pixel_diffusion) is not None:  # loading applies it again
            curves = diffusion.unmix(curves)
        content["responses"], files["responses.csv"] = "responses.csv", encode_spectra_csv(curves)
    if sensor.psf is not None:
        content["psf"], files["psf.npz"] = {"table": "psf.npz"}, encode_psf_table(sensor.psf)
    if sensor.shading is not None:
        content["shading"] = {"table": "shading.npz"}
        files["shading.npz"] = encode_npz(gains=sensor.shading)
    if sensor.weights is not None:
        content["weights"], files["weights.npz"] = "weights.npz", sensor.weights.tobytes()
    return {PROFILE_NAME: _dump_yaml({k: v for k, v in content.items() if v}).encode(), **files}


def update_profile_text(path: Path, changes: Mapping[str, Any], text: str | None = None) -> str:
    """The file's text with some top-level keys set. Other lines and their comments are kept.

    If both the old and the new value are mappings, they are merged. A missing file counts as empty.
    `text`, if given, stands for the file's content.
    """
    if text is None:
        text = read_text(path, limits.YAML_BYTES).rstrip("\n") + "\n" if path.exists() else ""
    for key, value in changes.items():
        stated = parse_document(text, str(path)).content or {}
        root = yaml.compose(text, yaml.SafeLoader)
        if root is not None and (getattr(root, "flow_style", True) or root.start_mark.column):
            raise IspError(f"{path}: cannot be updated. Start each top-level key on its own line.")
        if isinstance(value, Mapping) and isinstance(stated.get(key), dict):
            value = {**stated[key], **value}
        lines, entry = text.splitlines(keepends=True), _dump_yaml({key: value})
        first = last = len(lines)
        for name, node in root.value if root else ():
            if name.value == key:
                first, last = name.start_mark.line, _find_last_line(node) + 1
        text = "".join([*lines[:first], entry, *lines[last:]])
    return text


def _find_last_line(node: yaml.Node) -> int:
    """The line of a node's last value. A block's end mark would include the next key's comments."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        last = node.value[-1]
        return _find_last_line(last[1] if isinstance(last, tuple) else last)
    return node.end_mark.line
