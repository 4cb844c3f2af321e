"""A dataset's shards: what each holds, how it is made from the seed, and how it is read back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from isp import Mosaic, Sensor
from isp.model.psf import PsfTable
from isp.model.sensor import SensorNoise
from isp.plugins.numerics.noise.model import get_noise_model

from .captures import MARGIN, Capture, capture_scene
from .dead_leaves import make_dead_leaves
from .photographs import draw_view, read_photograph
from .ranges import Ranges
from .variation import vary_scene

PATCHES_PER_SHARD = 100
PATCHES_PER_SCENE = 5  # a modelled scene takes longer to make than a patch

Shard = Mapping[str, np.ndarray]  # each array has the patches along its first axis


@dataclass(frozen=True)
class Source:
    """Photographs, or modelled scenes if there are none, and their share of the patches."""

    photographs: tuple[Path, ...]
    share: float


def make_shard(
    sensor: Sensor,
    ranges: Ranges,
    sources: Sequence[Source],
    side: int,
    count: int,
    seed: list[int],
) -> dict[str, np.ndarray]:
    """The arrays of `count` patches of side × side pixels. They depend on the arguments alone."""
    rng, captures, scene_names = np.random.default_rng(seed), list[Capture](), list[str]()
    shares, extent = np.array([source.share for source in sources]), side + 2 * MARGIN
    for index in range(count):
        if index % PATCHES_PER_SCENE == 0:
            chosen = rng.choice(len(sources), p=shares / shares.sum())
            if photographs := sources[chosen].photographs:
                path = photographs[rng.integers(len(photographs))]
                scene, scene_name = draw_view(read_photograph(path), extent, rng), path.name
            else:
                scene = make_dead_leaves(3 * extent // 2, rng)
                scene_name = "-".join(map(str, ["modelled", *seed, index]))
        scene_names.append(scene_name)
        varied = vary_scene(scene, extent, ranges.smooth_chroma, rng)
        captures.append(capture_scene(varied, sensor, ranges, rng))
    rows = [_list_arrays(capture) for capture in captures]
    arrays = {name: np.array([row[name] for row in rows], np.float32) for name in rows[0]}
    return arrays | {"scene": np.array(scene_names)}


def _list_arrays(capture: Capture) -> dict[str, np.ndarray]:
    mosaic, noise = capture.mosaic, get_noise_model(capture.mosaic)
    assert mosaic.sensor.psf is not None
    return {
        "raw": mosaic.values,
        "truth": capture.truth.transpose(1, 2, 0),
        "white": capture.white,
        "crosstalk": mosaic.sensor.mixing,
        "psf": mosaic.sensor.psf.kernels[0, 0, 0, 0],
        "noise": np.array([noise.shot, noise.read]),
    }


def read_captures(shard: Shard, cfa: tuple[str, ...]) -> Iterator[Capture]:
    """The patches of a shard, each with a sensor that has its crosstalk, PSFs and noise."""
    filters = Sensor(name="dataset", cfa=cfa).filters
    names = ("raw", "truth", "white", "crosstalk", "psf", "noise")
    for raw, truth, white, crosstalk, psf, noise in zip(*(shard[n] for n in names), strict=True):
        shot, read = noise.tolist()
        sensor = Sensor(
            name="dataset",
            cfa=cfa,
            noise=SensorNoise(full_well=1 / shot, read_noise=read**0.5 / shot),
            crosstalk=dict(zip(filters, map(tuple, crosstalk.tolist()), strict=True)),
            psf=PsfTable.from_field(psf[None, None]),
        )
        yield Capture(Mosaic(raw, sensor, clipped=raw >= 1), truth.transpose(2, 0, 1), white)
