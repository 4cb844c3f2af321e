"""The file that holds a network's weights: a NumPy .npz, format version 1.

It has the arrays of `list_weight_shapes` in float16, and `header`, a JSON text with `version`, the
tile `cfa` in the phase that was trained, the number of `bands`, and a record of the `training`.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from isp import IspError
from isp.files.profiles.schema import validate_cfa

from .unet import list_weight_shapes

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Weights:
    """A trained network, for sensors with the tile `cfa` and this many bands."""

    arrays: Mapping[str, np.ndarray]
    cfa: tuple[str, ...]
    bands: int
    training: Mapping[str, Any] = field(default_factory=dict)


def encode_weights(weights: Weights, precision: type = np.float16) -> bytes:
    """The bytes of a weights file. A checkpoint has the `precision` float32."""
    header = {"version": FORMAT_VERSION, "cfa": weights.cfa, "bands": weights.bands}
    arrays: dict[str, Any] = {name: a.astype(precision) for name, a in weights.arrays.items()}
    np.savez(
        file := io.BytesIO(), header=json.dumps(header | {"training": weights.training}), **arrays
    )
    return file.getvalue()


def decode_weights(content: bytes, label: str | Path) -> Weights:
    """Read the bytes of a weights file, which `label` names in messages."""
    advice = "Give a file that `isp train` wrote."
    try:
        with np.load(io.BytesIO(content)) as file:
            header = json.loads(str(file["header"]))
            if header["version"] > FORMAT_VERSION:
                raise IspError(
                    f"{label}: these weights have format version {header['version']}, and this "
                    f"release reads {FORMAT_VERSION}. Upgrade rgbir-isp."
                )
            arrays = {name: file[name].astype(np.float32) for name in list_weight_shapes()}
        cfa, training = validate_cfa(header["cfa"]), dict(header["training"])
        weights = Weights(arrays, cfa, int(header["bands"]), training)
    except IspError:
        raise
    except (KeyError, TypeError, ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error):
        raise IspError(f"{label}: not a whole file of network weights. {advice}") from None
    for name, shape in list_weight_shapes().items():
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise IspError(f"{label}: the layer `{name}` is damaged. {advice}")
    return weights
