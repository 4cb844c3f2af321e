"""Mean PSNR of each method beside its baselines."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import tables
from pairs import (
    capture,
    compute_sample_light,
    load_pairs,
    load_picture,
    make_display_image,
    simulate_shake,
)
from plain import tang, yan, yue

import isp
from isp import get_stage
from isp.files.paths import list_numbered_files
from isp.model import srgb
from isp.model.psf import PsfTable

SIDE, EXPOSURE = 384, 0.45
# The visible and the infrared exposure of white.
LIGHTS = {
    "Day": (0.45, 0.45),
    "Tungsten": (0.12, 0.48),
    "Flash": (0.035, 0.56),
    "Dim": (0.015, 0.015),
}
Scores = dict[str, list[float]]


def psnr(found: np.ndarray, truth: np.ndarray) -> float:
    return -10 * np.log10(np.mean((found.clip(0, 1) - truth)[10:-10, 10:-10] ** 2))


def compute_bands(pipeline: str, **frames: isp.Mosaic) -> np.ndarray:
    return isp.run(pipeline, frames, only="bands")["bands"].values


def join_columns(columns: Iterable[Scores]) -> Scores:
    first, *others = columns
    return {name: sum((other[name] for other in others), first[name]) for name in first}


def run_restorations(mosaic: isp.Mosaic) -> dict[str, np.ndarray]:
    return {
        "`demosaic_sequential`": get_stage("demosaic_sequential")(mosaic).values,
        "Plain direct solve": tang.restore(mosaic, 0),
        "`restore_direct`": get_stage("restore_direct")(mosaic).values,
        "Plain Algorithm 1": tang.restore(mosaic, 20),
        "`restore_joint`": get_stage("restore_joint")(mosaic).values,
        "`restore`": get_stage("restore")(mosaic).values,
        "`restore_learned`": get_stage("restore_learned")(mosaic).values,
    }


def priors(mosaic: isp.Mosaic) -> dict[str, np.ndarray]:
    return {
        "`demosaic_sequential`": get_stage("demosaic_sequential")(mosaic).values,
        "`restore` with `bm3d`": get_stage("restore")(mosaic, prior="bm3d").values,
        "`restore`": get_stage("restore")(mosaic).values,
    }


def restoration(
    pair: np.ndarray, methods: Callable[[isp.Mosaic], dict] = run_restorations
) -> Scores:
    def scores(mosaic: isp.Mosaic) -> Scores:
        return {
            name: [psnr(srgb.encode(bands[..., n] / EXPOSURE), pair[..., n]) for n in (slice(3), 3)]
            for name, bands in methods(mosaic).items()
        }

    return join_columns(scores(capture(pair, s, EXPOSURE)) for s in ("rgbir-2x2", "rgbir-4x4"))


def lights_and_lenses(pair: np.ndarray) -> Scores:
    """The 4×4 sensor in each light, behind its own lens and one that focuses I as it does G."""
    plain = isp.load_sensor("rgbir-4x4")
    corrected = replace(plain, psf=PsfTable.from_field(plain.psf.field()[:, :, [0, 1, 2, 1]]))

    def scores(sensor: isp.Sensor, visible: float, infrared: float) -> Scores:
        mosaic = capture(pair, sensor, np.array([visible, visible, visible, infrared]))
        names = ("demosaic_sequential", "restore", "restore_learned")
        results = {name: get_stage(name)(mosaic).values[..., :3] / visible for name in names}
        return {
            f"`{name}`": [psnr(srgb.encode(rgb), pair[..., :3])] for name, rgb in results.items()
        }

    return join_columns(scores(s, *light) for light in LIGHTS.values() for s in (plain, corrected))


def highlights(pair: np.ndarray) -> Scores:
    exposure = 1 / np.percentile(compute_sample_light(pair, isp.load_sensor("rgbir-2x2"), 1), 92)
    mosaic, truth = capture(pair, "rgbir-2x2", exposure), srgb.decode(pair) * exposure
    share = mosaic.clipped.reshape(len(pair) // 2, 2, -1, 2).mean((1, 3)).repeat(2, 0).repeat(2, 1)
    results = {
        "Plain Algorithm 1, clipping ignored": tang.restore(mosaic, 20),
        "`develop`": compute_bands("develop", raw=mosaic),
    }
    return {
        name: [-10 * np.log10(np.mean((bands - truth)[share % 1 > 0, :3] ** 2))]
        for name, bands in results.items()
    }


def bayer(picture: np.ndarray) -> Scores:
    with warnings.catch_warnings(action="ignore"):
        from colour_demosaicing import demosaicing_CFA_Bayer_Menon2007 as menon
        from colour_demosaicing import mosaicing_CFA_Bayer

    noise = {"full_well": 1e8, "read_noise": 0}
    sensor = isp.load_sensor({"version": 1, "name": "ideal", "cfa": ["RG", "GB"], "noise": noise})
    samples = mosaicing_CFA_Bayer(picture[..., :3], "RGGB")
    results = {
        "Menon et al. 2007": menon(samples, "RGGB"),
        "`restore`": get_stage("restore")(isp.Mosaic(samples, sensor, saturation=2)).values,
        "`develop`": compute_bands("develop", raw=isp.Mosaic(samples, sensor, saturation=2)),
    }
    return {name: [psnr(found, picture[..., :3])] for name, found in results.items()}


def denoising(pair: np.ndarray) -> Scores:
    def scores(noisy: isp.Image) -> Scores:
        guide, wrong, denoise = (
            make_display_image(pair[..., 3]),
            make_display_image(pair[::-1, ::-1, 3]),
            get_stage("denoise"),
        )
        results = {
            "Plain scale map": yan.scale_map(noisy.values, pair[..., 3]),
            "`scale_map`": get_stage("scale_map")(noisy, guide).image.values,
            "`bm3d`, no guide": get_stage("bm3d")(noisy).values,
            "`denoise`": denoise(noisy, guide).image.values,
            "`denoise`, guide upside down": denoise(noisy, wrong).image.values,
        }
        return {name: [psnr(found, pair[..., :3])] for name, found in results.items()}

    return join_columns(
        scores(make_display_image(pair[..., :3], sigma / 255)) for sigma in (25, 50)
    )


def deblurring(pair: np.ndarray) -> Scores:
    blurred, frames = simulate_shake(pair)
    results = {
        "Blurred": blurred.values,
        "Plain local linear model": yue.deblur(blurred.values, frames.values[..., 0]),
        "`local_linear_deblur`": get_stage("local_linear_deblur")(blurred, frames).image.values,
        "`deblur`": get_stage("deblur")(blurred, frames).image.values,
    }
    return {name: [psnr(found, pair[..., :3])] for name, found in results.items()}


def report(
    title: str, columns: str, measure: Callable[[np.ndarray], Scores], cases: list[np.ndarray]
) -> None:
    tables.heading(title, "dB", *columns.split(", "))
    scores = [measure(case) for case in cases]
    for name in scores[0]:
        tables.row(name, *(f"{mean:.1f}" for mean in np.mean([s[name] for s in scores], axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=Path, help="a folder of NAME_rgb and NAME_nir pictures")
    parser.add_argument("--pictures", type=Path, help="a folder of pictures for the Bayer table")
    options = parser.parse_args()
    pairs = pictures = list(load_pairs(options.pairs, SIDE).values())
    if options.pictures:
        pictures = [load_picture(path) for path in list_numbered_files(options.pictures)]
    columns = "2×2 RGB, 2×2 IR, 4×4 RGB, 4×4 IR"
    report("Restoration", columns, restoration, pairs)
    conditions = ", ".join(f"{light} {lens}" for light in LIGHTS for lens in ("plain", "corrected"))
    report("Lights and lenses", conditions, lights_and_lenses, pairs)
    small = list(load_pairs(options.pairs, SIDE // 2).values())
    report("Another prior", columns, lambda pair: restoration(pair, priors), small[1::2] or small)
    report("8% of samples clipped", "Linear RGB in partly clipped tiles", highlights, pairs)
    report("Bayer, without noise", "RGB", bayer, pictures)
    report("Denoising", "σ = 25/255, σ = 50/255", denoising, pairs)
    report("Camera shake", "RGB", deblurring, pairs)


if __name__ == "__main__":
    tables.run(main)
