"""Camera raw files: samples through rawpy, and what their metadata says of the sensor."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rawpy
import tifffile

from ..support import limits
from ..support.errors import IspError

_EXIF_ORIENTATION = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}  # from LibRaw's flip
_DNG_COLOURS = "RGBCMYW"


@dataclass(frozen=True, eq=False)
class CameraRaw:
    counts: np.ndarray  # H×W, or H×W×3 if there is no CFA
    cfa: tuple[str, ...]
    black: np.ndarray  # a tile of levels
    white: float
    orientation: int
    white_balance: np.ndarray | None
    to_srgb: np.ndarray | None
    from_xyz: np.ndarray | None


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
        return CameraRaw(
            counts=counts,
            cfa=described,
            black=black,
            white=float(raw.white_level),
            orientation=_EXIF_ORIENTATION.get(raw.sizes.flip, 1),
            white_balance=balance / balance[1] if balance.min() > 0 else None,
            to_srgb=to_srgb if to_srgb.any() else None,
            from_xyz=from_xyz if from_xyz.any() else None,
        )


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
