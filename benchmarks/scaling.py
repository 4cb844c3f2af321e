"""Time and peak memory of a pipeline on one frame: scaling.py PIPELINE MEGAPIXELS."""

import resource
import sys
import time

import numpy as np

import isp


def main(pipeline: str, megapixels: float) -> None:
    settings = {"light.lux": 2000, "scene.width": 400, "scene.height": 300}
    small = isp.run("simulate", sensor="rgbir-4x4", settings=settings)["raw"]
    isp.run(pipeline, {"raw": small}, only="image")  # loads the kernels
    repeats = round((megapixels * 1e6 / small.values.size) ** 0.5)
    frame = isp.Mosaic(np.tile(small.values, (repeats, repeats)), small.sensor)
    inputs = dict.fromkeys(["raw", "flash"][: 1 + (pipeline == "dark-flash")], frame)
    start = time.perf_counter()
    isp.run(pipeline, inputs)
    seconds, size = time.perf_counter() - start, frame.values.size / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"| `{pipeline}` | {size:.1f} | {seconds:.1f} | {seconds / size:.2f} | {peak:.1f} |")


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
