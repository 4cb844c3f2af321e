"""Time and peak memory of whole pipelines, at 2 and at 20 megapixels."""

import multiprocessing
import resource
import sys
import tempfile
import time

import numpy as np
import tables

import isp

SHAPES = [(1224, 1636), (3872, 5168)]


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
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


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


if __name__ == "__main__":
    tables.run(main)
