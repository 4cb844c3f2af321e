"""The command `isp train`: fit the network of `restore_learned` for one sensor or tile."""

import itertools
import time
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import isp


def train(
    sensor: Annotated[str, typer.Option(metavar="NAME_OR_FILE", help="The sensor profile.")],
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The weights to write.")],
    minutes: Annotated[float, typer.Option(help="How long to train.")] = 10,
    start: Annotated[str, typer.Option(help="The weights to start from, or `random`.")] = "random",
    photographs: Annotated[list[Path] | None, typer.Option(help="A folder of photographs.")] = None,
    any_sensor: Annotated[bool, typer.Option("--any-sensor", help="Vary the sensor too.")] = False,
    light: Annotated[str, typer.Option(metavar="LOW,HIGH", help="White's signal.")] = "0.001,2",
    seed: Annotated[int, typer.Option(help="Seeds the scenes and the initial weights.")] = 0,
) -> None:
    """Train the network of the learned restorer."""
    from isp.plugins.learned.weights_file import Weights, decode_weights, encode_weights

    from ..dataset.captures import Ranges
    from ..dataset.photographs import list_photographs
    from ..dataset.shards import PATCHES_PER_SHARD, Source, make_shard, read_captures
    from .fit import fit_network
    from .torch_layers import TorchLayers, draw_initial_weights

    profile, rng, ranges = (
        isp.load_sensor(sensor),
        np.random.default_rng(seed),
        Ranges(light=tuple(map(float, light.split(","))), any_sensor=any_sensor),
    )
    folders = photographs or []
    sources = [
        Source((), 0.5),
        *(Source(tuple(list_photographs(f)), 0.5 / len(folders)) for f in folders),
    ]
    shards = (
        make_shard(profile, ranges, sources, 128, PATCHES_PER_SHARD, [seed, n])
        for n in itertools.count()
    )
    captures = (capture for shard in shards for capture in read_captures(shard, profile.cfa))
    initial = (
        draw_initial_weights(rng)
        if start == "random"
        else decode_weights(Path(start).read_bytes(), start).arrays
    )
    layers, began, losses = TorchLayers(initial), time.monotonic(), []

    def save() -> None:
        training = {
            "seed": seed,
            "minutes": minutes,
            "steps": len(losses),
            "start": Path(start).name,
            "any_sensor": any_sensor,
            "light": ranges.light,
            "photographs": [f.name for f in folders],
        }
        draft = out.with_suffix(".part")
        draft.write_bytes(
            encode_weights(
                Weights(layers.export_weights(), profile.cfa, len(profile.bands), training)
            )
        )
        draft.replace(out)
        print(
            f"step {len(losses)}, {time.monotonic() - began:.0f} s: loss {np.mean(losses[-1000:]):.3f}",
            flush=True,
        )

    for loss in fit_network(
        layers, captures, lambda: (time.monotonic() - began) / (60 * minutes), rng
    ):
        losses.append(loss)
        if len(losses) % 1000 == 0:
            save()
    save()
