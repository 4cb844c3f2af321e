"""The `video` pipeline: its picture quality, its speed beside LibRaw and the memory floor."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import floors
import numpy as np
import pairs
import rawpy
import tables
from scipy import ndimage
from speed import write_modelled_raw
from timing import seconds, time_alternately

import isp
from isp.files.raw.headerless import encode_rows
from isp.files.raw.quantisation import quantise_mosaic
from isp.model import srgb

FULL_HD = (1080, 1920)
# Float planes read or written for each frame: the counts and the mosaic 4, the bands 8, their luma
# 2, the temporal filter 12, the chroma map 4, rendering 7, and Y′CbCr 4.
PLANES = 41


def measure_psnr(bands: np.ndarray, truth: np.ndarray, level: float) -> float:
    shown = srgb.encode(np.clip(bands[..., :3] / level, 0, 1))
    return -10 * np.log10(np.mean((shown - truth[..., :3])[16:-16, 16:-16] ** 2))


def measure_quality(pair: np.ndarray, electrons: float) -> list[float]:
    """Each method's PSNR on the last of 12 hand-held frames. `video-flash` also gets lit ones."""
    level = electrons / isp.load_sensor("rgbir-4x4").noise.full_well
    path = np.cumsum(np.random.default_rng(0).normal(0, 0.8, (24, 2)), 0)
    views = [ndimage.shift(pair, (*step, 0), mode="mirror").clip(0, 1) for step in path]
    lights = [np.array([level, level, level, level + 0.3 * (n % 2)]) for n in range(24)]
    frames = [pairs.capture(views[n], "rgbir-4x4", lights[n], n) for n in range(24)]
    results = [
        isp.run("preview", {"raw": frames[22]}, settings={"restore.stage": name}, only="bands")
        for name in ("demosaic_sequential", "restore_direct", "restore_linear")
    ]
    pictures = [result["bands"] for result in results]
    for pipeline, clip in (
        ("video", frames[::2]),
        ("video-best", frames[::2]),
        ("video-flash", frames),
    ):
        pictures.append(isp.run(pipeline, {"raw": clip}, only="bands")["bands"][-1])
    return [measure_psnr(picture.values, views[22], level) for picture in pictures]


def simulate_clip(lux: float) -> list[isp.Mosaic]:
    """Ten 1080p frames that pan one way and back, so that they can be looped."""
    settings = {"scene.width": 480, "scene.height": 360, "light.lux": lux}
    small = [
        isp.run("simulate", sensor="rgbir-4x4", settings=settings | {"readout.seed": n})["raw"]
        for n in range(6)
    ]
    tiled = [np.roll(np.tile(frame.values, (3, 4)), 4 * n, 1) for n, frame in enumerate(small)]
    layout = small[0].sensor.raw.model_copy(update={"width": FULL_HD[1], "height": FULL_HD[0]})
    sensor = small[0].sensor.updated("profile", raw=layout)
    return [isp.Mosaic(values, sensor) for values in tiled + tiled[-2:0:-1]]


def time_frame(lux: float, folder: Path, pipeline: str = "video") -> float:
    """Seconds an input frame from a dump to a y4m file: a long clip's time minus a short one's."""
    frames = simulate_clip(lux)
    if pipeline == "video-flash":  # it adds the same infrared everywhere
        flash = 0.2 * frames[0].sensor.mixing[frames[0].filter_map, 3]
        frames = [replace(f, values=f.values + n % 2 * flash) for n, f in enumerate(frames)]
    dump = b"".join(encode_rows(quantise_mosaic(f), f.sensor.raw).tobytes() for f in frames)

    def run(name: str) -> None:
        stream = isp.stream(pipeline, {"raw": folder / name}, sensor=frames[0].sensor, only="image")
        stream.save(folder / "out", format="y4m")

    (folder / "short.raw").write_bytes(dump)
    (folder / "long.raw").write_bytes(dump * 11)
    short, long = time_alternately(lambda: run("short.raw"), lambda: run("long.raw"), rounds=3)
    return (long - short) / (10 * len(frames))


def time_libraw(path: Path) -> float:
    with rawpy.imread(str(path)) as raw:
        raw.raw_image  # noqa: B018 (unpacking is not timed)
        return seconds(raw.postprocess)


def measure_long_stream() -> list[float]:
    """The process's peak in megabytes after 100 and after 1,000 frames, and the frames a second."""
    frames, unit, found = simulate_clip(200), 1 if sys.platform == "darwin" else 1024, []
    clip, start = (frames[n % len(frames)] for n in range(1000)), time.perf_counter()
    for count, _ in enumerate(isp.stream("video", {"raw": clip}, only="image"), 1):
        if count in (100, 1000):
            found.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)
    return [*found, 1000 / (time.perf_counter() - start)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=Path, help="NAME_rgb and NAME_nir; else modelled scenes")
    parser.add_argument("--raw", type=Path, help="a 2 MP Bayer camera raw for LibRaw")
    arguments = parser.parse_args()
    # Measure memory first, since a child process inherits its parent's peak.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        figures = pool.apply(measure_long_stream)
    stills = ("`demosaic_sequential`", "`restore_direct`", "`restore_linear`")
    tables.heading(
        "Video, RGB dB", "Electrons at white", *stills, "`video`", "`video-best`", "`video-flash`"
    )
    scenes = pairs.load_pairs(arguments.pairs, 160).values()
    for electrons in (20, 150, 2000):
        means = np.mean([measure_quality(pair, electrons) for pair in scenes], 0)
        tables.row(str(electrons), *(f"{mean:.1f}" for mean in means))
    columns = ("Input frames a second", "Times faster than LibRaw", "Times the memory floor")
    tables.heading("1080p, from a dump to y4m", "Light", *columns)
    with tempfile.TemporaryDirectory() as folder:
        raw = arguments.raw or write_modelled_raw(folder)
        for pipeline, lux in (("video", 200), ("video", 5), ("video-flash", 5)):
            ours = time_frame(lux, Path(folder), pipeline)
            theirs = min(time_libraw(raw) for _ in range(5))
            floor = PLANES * floors.sweep_seconds(FULL_HD)
            tables.row(
                f"`{pipeline}`, {lux} lux",
                f"{1 / ours:.0f}",
                f"{theirs / ours:.1f}",
                f"{ours / floor:.1f}",
            )
    tables.heading("A long 1080p stream", "Peak MB at 100 frames", "At 1,000", "Frames a second")
    tables.row(*(f"{figure:.0f}" for figure in figures))


if __name__ == "__main__":
    tables.run(main)
