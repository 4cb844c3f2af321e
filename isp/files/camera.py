"""Camera raw files: samples through rawpy, and what their metadata says of the sensor."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rawpy
import tifffile

from ..support import limits
from ..support.errors import IspError

_EXIF_ORIENTATION = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}  # from LibRaw's flip
_DNG_COLOURS = "RGBCMYW"
BASE_ISO = 100  # the speed that counts as a gain of 1, since files do not state a camera's own


@dataclass(frozen=True, eq=False)
class CameraRaw:
    """A camera file's visible samples and its metadata; None is what it does not state."""

    counts: np.ndarray  # H×W, or H×W×3 if there is no CFA
    cfa: tuple[str, ...]
    black: np.ndarray  # a tile of levels
    white: float
    orientation: int
    white_balance: np.ndarray | None
    to_srgb: np.ndarray | None
    from_xyz: np.ndarray | None
    exposure_time: float | None  # seconds
    analogue_gain: float | None


def read_camera_raw(path: Path) -> CameraRaw | None:
    """None if the file is in no format that LibRaw knows."""
    with rawpy.RawPy() as raw:
        try:
            raw.open_file(str(path))
        except rawpy.LibRawError:
            return None
        limits.check_pixels(raw.sizes.raw_width * raw.sizes.raw_height, path)
        try:
            raw.unpack()
        except rawpy.LibRawError as error:
            raise IspError(f"{path}: the raw file is damaged ({error}). Copy it again.") from None
        counts, levels = raw.raw_image_visible.copy(), np.array(raw.black_level_per_channel, "f4")
        described: tuple[str, ...]
        if counts.ndim == 3:
            counts, described, black = counts[..., :3], ("RG", "GB"), levels[None, :3]
        else:
            pattern = np.roll(
                raw.raw_pattern, (-raw.sizes.top_margin, -raw.sizes.left_margin), (0, 1)
            )
            letters = raw.color_desc.decode() if raw.num_colors > 1 else "W"
            described = tuple("".join(letters[n % len(letters)] for n in row) for row in pattern)
            described, black = _dng_tile(path) or described, levels[pattern % 4]
        balance = np.array(raw.camera_whitebalance[:3])
        to_srgb, from_xyz = raw.color_matrix[:, :3], raw.rgb_xyz_matrix[:3]
        seconds, iso = map(_positive, _exposure(raw, path))
        return CameraRaw(
            counts=counts,
            cfa=described,
            black=black,
            white=float(raw.white_level),
            orientation=_EXIF_ORIENTATION.get(raw.sizes.flip, 1),
            white_balance=balance / balance[1] if balance.min() > 0 else None,
            to_srgb=to_srgb if to_srgb.any() else None,
            from_xyz=from_xyz if from_xyz.any() else None,
            exposure_time=seconds,
            analogue_gain=iso and iso / BASE_ISO,
        )


def _exposure(raw: rawpy.RawPy, path: Path) -> tuple[Any, Any]:
    """The exposure time and the ISO speed, in whatever form the file has them."""
    if path.suffix.lower() != ".dng":
        other = getattr(raw, "other", None)  # older releases of rawpy lack it
        return (other.shutter_speed, other.iso_speed) if other else (None, None)
    # LibRaw takes a blank ShutterSpeedValue for one second, so a DNG's own tags are read.
    with tifffile.TiffFile(path) as file:
        tags = file.pages.first.tags
        exif = tags.valueof("ExifTag")
        exif = exif if isinstance(exif, dict) else {}
        seconds = exif.get("ExposureTime", tags.valueof(33434))
        iso = exif.get("ISOSpeedRatings", tags.valueof(34855))
    if isinstance(seconds, tuple) and len(seconds) == 2:
        seconds = seconds[1] and seconds[0] / seconds[1]
    return seconds, iso[0] if isinstance(iso, tuple) and iso else iso


def _positive(number: Any) -> float | None:
    """Cameras write 0 for what they do not know."""
    return float(number) if isinstance(number, int | float) and 0 < number < np.inf else None


def _dng_tile(path: Path) -> tuple[str, ...] | None:
    """A DNG's tile if it is larger than 2×2, which LibRaw misreports."""
    if path.suffix.lower() != ".dng":
        return None
    with tifffile.TiffFile(path) as file:
        for page in (file.pages.first, *(file.pages.first.pages or ())):
            shape, codes = map(page.tags.valueof, ("CFARepeatPatternDim", "CFAPattern"))
            if shape and codes and max(shape) > 2:
                if max(codes) >= len(_DNG_COLOURS) or max(shape) > limits.TILE_SIDE:
                    return None
                rows = np.reshape(list(codes), shape)
                return tuple("".join(_DNG_COLOURS[code] for code in row) for row in rows)
    return None
