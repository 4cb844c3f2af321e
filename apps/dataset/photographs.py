"""Training scenes from the user's photographs, with or without a near-infrared band."""

import functools
from pathlib import Path

import numpy as np
import scipy.ndimage
from PIL import Image

from isp import IspError, Source
from isp.files.images.reader import PICTURE_SUFFIXES
from isp.model import srgb
from isp.plugins.read.read_pictures import read_image

_MAX_SIDE = 1200  # pixels; a larger photograph is soft at its own size, so it is reduced to this
_SCALES = (0.45, 1.0)  # the range of a view's size, over the photograph's
_HAZE_PERCENTILE = 0.5  # of each band; up to this much is subtracted, since haze hides contrast


def list_photographs(folder: Path) -> list[Path]:
    """The pictures in a folder, by name. NAME_nir belongs to NAME_rgb, and is not listed."""
    if not folder.is_dir():
        raise IspError(f"{folder}: no such folder. Give a folder of photographs.")
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in PICTURE_SUFFIXES)
    paths = [p for p in paths if not p.stem.endswith("_nir") and not p.name.startswith(".")]
    if not paths:
        raise IspError(f"{folder} holds no pictures. Use {', '.join(PICTURE_SUFFIXES)} files.")
    return paths


def find_infrared_partner(path: Path) -> Path | None:
    """The picture NAME_nir beside NAME_rgb or NAME, preferably of the same format."""
    partner = path.with_stem(path.stem.removesuffix("_rgb") + "_nir")
    candidates = map(partner.with_suffix, (path.suffix, *PICTURE_SUFFIXES))
    return next(filter(Path.is_file, candidates), None)


@functools.lru_cache(maxsize=64)
def read_photograph(path: Path) -> np.ndarray:
    """H × W × (R, G, B, and I if it has one), linear. I is the file's own, or NAME_nir."""
    image = read_image(Source(path))
    bands = srgb.recode(image.values, image.encoding)
    bands = bands.repeat(3, 2) if bands.shape[2] == 1 else bands
    if partner := find_infrared_partner(path):
        infrared = read_image(Source(partner))
        if infrared.values.shape[:2] != bands.shape[:2]:
            raise IspError(f"{partner}: its size is not that of {path.name}. Register the pair.")
        bands = np.dstack([bands[..., :3], srgb.recode(infrared.values, infrared.encoding).mean(2)])
    return _resize(bands, min(_MAX_SIDE / max(bands.shape[:2]), 1))


def draw_view(photograph: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    """A random part of the photograph, at least side × side × (R, G, B, I), with varied colours."""
    scale = max(min(rng.uniform(_SCALES[0], 1.2), _SCALES[1]), side / min(photograph.shape[:2]))
    extent = [min(int(np.ceil(2 * side / scale)), length) for length in photograph.shape[:2]]
    top, left = (rng.integers(n - e + 1) for n, e in zip(photograph.shape, extent, strict=False))
    view = photograph[top : top + extent[0], left : left + extent[1]]
    haze = np.percentile(view[::4, ::4], _HAZE_PERCENTILE, (0, 1)).astype(np.float32)
    view = np.maximum(view - np.float32(rng.uniform(0.3, 0.95)) * haze, 0)
    view /= max(np.percentile(view[::4, ::4, :3], 99), 1e-6)
    view = _resize(view, scale)
    if view.shape[2] == 3:
        view = _invent_infrared(view, rng)
    # A random gain on the chroma of the logarithms keeps the brightness and every value positive.
    logarithms = np.log(view[..., :3] + np.float32(0.002))
    grey = logarithms.mean(2, keepdims=True)
    logarithms = grey + np.float32(rng.uniform(0.7, 1.7)) * (logarithms - grey)
    view[..., :3] = np.maximum(np.exp(logarithms) - np.float32(0.002), 0)
    return view


def _resize(bands: np.ndarray, scale: float) -> np.ndarray:
    """Resample H × W × bands by Lanczos's filter. Square roots keep it from ringing below 0."""
    if scale == 1:
        return bands.astype(np.float32)
    size = [int(np.ceil(scale * length)) for length in bands.shape[1::-1]]
    roots = np.sqrt(np.maximum(bands, 0), dtype=np.float32).transpose(2, 0, 1)
    resized = (Image.fromarray(root).resize(size, Image.Resampling.LANCZOS) for root in roots)
    return np.dstack([np.asarray(root) for root in resized]) ** 2


def _invent_infrared(colours: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add a band I with the colours' shading, and a reflectance that depends on their hue."""
    logarithms = np.log(colours + np.float32(0.01))
    grey = logarithms.mean(2)
    chroma = scipy.ndimage.gaussian_filter(logarithms - grey[..., None], (0.8, 0.8, 0))
    material = np.tanh(chroma @ rng.normal(0, 2, (3, 3)) + rng.normal(0, 1, 3))
    infrared = np.exp(rng.uniform(0.5, 1) * grey + material @ rng.normal(0, 0.45, 3))
    return np.dstack([colours, infrared / np.percentile(infrared[::4, ::4], 99)]).astype(np.float32)
