"""Time and peak memory of whole pipelines, at 2 and at 20 megapixels, and of tiled solvers."""

import multiprocessing
import resource
import sys
import tempfile
import time

import numpy as np
import tables
from scipy import ndimage

import isp

SHAPES = [(1224, 1636), (3872, 5168)]
SOLVER_SHAPES = [(1224, 1636), (2000, 2500)]
# The memory does not depend on the number of passes, so one is enough.
SOLVERS = {
    "scale_map": {"passes": 1},
    "deconvolve": {},
    "local_linear_deblur": {},
    "deblur": {"rounds": 1},
}


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(pipeline: str, shape: tuple[int, int]) -> tuple[float, float]:
    """Seconds, and the process's peak in gigabytes, writing the outputs included."""
    settings = {"light.lux": 2000, "scene.width": 400, "scene.height": 300}
    small = isp.run("simulate", sensor="rgbir-4x4", settings=settings)["raw"]
    repeated = np.pad(small.values, [(0, n) for n in np.subtract(shape, (300, 400))], "wrap")
    names = ["raw", "flash"] if pipeline == "dark-flash" else ["raw"]
    for values in (small.values, repeated):  # the first loads the kernels
        inputs = {name: isp.Mosaic(values.copy(), small.sensor) for name in names}
        start = time.perf_counter()
        result = isp.run(pipeline, inputs, settings={"shading.corner": 0.8})
        seconds = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
    return seconds, peak_gigabytes()


def measure_solver(name: str, shape: tuple[int, int]) -> tuple[float, float]:
    """The process's peak in gigabytes, and how much of that is the stage's inputs and outputs."""
    noise = np.random.default_rng(0).random((shape[0], shape[1] + 2), np.float32)
    texture = ndimage.uniform_filter(noise, 2)  # on which the solvers converge soon
    frames = np.stack([texture[:, t : t + shape[1]] for t in range(3)])
    inputs: list = [isp.Image(np.dstack([frames.mean(0)] * 3), encoding="display")]
    if name == "scale_map":
        inputs.append(isp.Image(frames[1].copy(), encoding="display"))
    elif name != "deconvolve":
        inputs.append(isp.Frames(frames, encoding="display"))
    del noise, texture, frames
    made = isp.get_stage(name)(*inputs, **SOLVERS[name])
    outputs = [made] if name == "deconvolve" else made if name == "scale_map" else [made.sequence]
    return peak_gigabytes(), sum(each.values.nbytes for each in (*inputs, *outputs)) / 1e9


def solvers() -> None:
    columns = ("Peak GB at 2 MP", "At 5 MP", "Beyond inputs and outputs, at 2 MP", "At 5 MP")
    tables.heading("Tiled solvers", "Stage", *columns)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in SOLVERS:
            peaks, own = np.transpose(
                [pool.apply(measure_solver, (name, s)) for s in SOLVER_SHAPES]
            )
            tables.row(f"`{name}`", *(f"{figure:.2f}" for figure in (*peaks, *(peaks - own))))


def main() -> None:
    columns = ("Seconds at 2 MP", "At 20 MP", "Ratio", "Peak GB at 2 MP", "At 20 MP")
    tables.heading("Large frames", "Pipeline", *columns)
    for pipeline in ("develop", "dark-flash"):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            # The small frame comes before and after, since the machine's speed drifts.
            first, large, last = (pool.apply(measure, (pipeline, SHAPES[n])) for n in (0, 1, 0))
        small = (first[0] + last[0]) / 2
        figures = (small, large[0], large[0] / small, last[1], large[1])
        tables.row(f"`{pipeline}`", *(f"{figure:.1f}" for figure in figures))
    solvers()


if __name__ == "__main__":
    tables.run(main)
