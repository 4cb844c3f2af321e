"""Clips of a known scene on a 4×4 sensor, for the tests of the video pipelines."""

import functools

import numpy as np
import scenes
from scipy import ndimage

import isp
from isp import Mosaic

CROSSTALK = {
    "R": [1, 0.1, 0, 0.9],
    "G": [0.1, 1, 0.1, 0.8],
    "B": [0, 0.1, 1, 0.8],
    "I": [0, 0, 0, 1],
}
BARE = {"version": 1, "name": "s", "cfa": ["BGRG", "GIGI", "RGBG", "GIGI"]}
KNOWN = BARE | {"crosstalk": CROSSTALK, "noise": {"full_well": 10_000, "read_noise": 2}}
SENSOR = isp.load_sensor(KNOWN)


@functools.cache
def scene():
    return ndimage.gaussian_filter(scenes.leaves(128, 128), (0.7, 0.7, 0))


def capture(views, seed=0):
    rng, rows = (
        np.random.default_rng(seed),
        SENSOR.mixing[Mosaic(views[0][..., 0], SENSOR).filter_map],
    )
    light = np.maximum((np.array(views) * rows).sum(-1), 0) * 10_000
    electrons = rng.poisson(light) + rng.normal(0, 2, light.shape)
    return np.minimum(electrons / 10_000, 1).astype(np.float32)


def run_video(frames, sensor=KNOWN, pipeline="video", **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return isp.run(pipeline, {"raw": frames}, sensor=sensor, settings=settings)


def shift(picture, dy, dx):
    return ndimage.shift(picture, (dy, dx, 0), mode="mirror")


def measure_jumps(result):
    """From frame to frame, the largest change of a colour's mean in levels of 255."""
    return np.abs(np.diff(result["image"].values.mean((1, 2), dtype=float), axis=0)).max(1) * 255
