"""The RGB and NIR pairs that the benchmarks run on, and captures of them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

import isp
from isp import srgb
from isp.psf import kernels_at


def load_pairs(folder: Path | None, side: int) -> dict[str, np.ndarray]:
    """Display-encoded side × side × RGBI: a folder's NAME_rgb and NAME_nir, or modelled scenes."""
    if folder is None:
        return {name: _modelled(name, side) for name in ("demo", "dead-leaves")}
    read, pairs = isp.get_stage("read_image"), {}
    for path in sorted(folder.glob("*_rgb.*")):
        name = path.stem.removesuffix("_rgb")
        rgb, nir = (read(isp.Source(p)).values for p in (path, next(folder.glob(f"{name}_nir.*"))))
        middle = tuple(slice(max(0, n - side) // 2, (n + side) // 2) for n in rgb.shape[:2])
        pairs[name] = np.dstack([rgb[..., :3], nir[..., 0]])[middle]
    if not pairs:
        raise SystemExit(f"{folder}: holds no NAME_rgb and NAME_nir pictures.")
    return pairs


def _modelled(scene: str, side: int) -> np.ndarray:
    settings = {"scene.name": scene, "scene.width": side, "scene.height": side}
    bands = isp.run("simulate", sensor="rgbir-4x4", settings=settings)["truth"].values
    return srgb.encode(np.clip(bands / np.percentile(bands, 99.5, axis=(0, 1)), 0, 1))


def capture(pair: np.ndarray, sensor_name: str, exposure: float) -> isp.Mosaic:
    """A noisy frame under the four-band model, with a shipped sensor's crosstalk and PSFs."""
    sensor, rng = isp.load_sensor(sensor_name), np.random.default_rng(0)
    kernels, bands = kernels_at(sensor.psf.field(), 0.5, 0.5), srgb.decode(pair) * exposure
    blurred = np.dstack([ndimage.convolve(bands[..., n], k) for n, k in enumerate(kernels)])
    blank = isp.Mosaic(bands[..., 0], sensor)
    light, noise = (sensor.mixing[blank.filter_map] * blurred).sum(2).clip(0), sensor.noise
    electrons = rng.poisson(light * noise.full_well) + rng.normal(0, noise.read_noise, light.shape)
    return replace(blank, values=electrons / noise.full_well)


def shown(values: np.ndarray, sigma: float = 0.0) -> isp.Image:
    noise = np.random.default_rng(0).normal(0, sigma, values.shape)
    return isp.Image(values + noise, encoding="display")


def shaken(pair: np.ndarray) -> tuple[isp.Image, isp.Frames]:
    """A blurred picture and nine NIR frames, of which the middle one is `pair` itself."""
    path = [(t, round(0.2 * t * t), 0) for t in range(-4, 5)]
    views = np.array([ndimage.shift(pair, step, order=0, mode="nearest") for step in path])
    frames = views[..., 3] + np.random.default_rng(1).normal(0, 0.004, views.shape[:3])
    return shown(views[..., :3].mean(0), 0.01), isp.Frames(frames, encoding="display")
