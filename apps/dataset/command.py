"""`isp dataset`. It imports the simulation only when it runs, so that `isp --help` stays quick."""

import time
from contextlib import ExitStack
from typing import Annotated

import typer

import isp
from isp import IspError
from isp.cli.options import Out, Scheduler
from isp.cli.progress_bar import show_long_progress

from . import options

_MAX_COUNT = 10_000_000  # patches, which take 3 TB
_SIDE_STEP = 8  # pixels; the network halves a patch three times


def dataset(
    sensor: options.Profile,
    count: Annotated[
        int, typer.Option(min=1, max=_MAX_COUNT, help="How many patches, validation included.")
    ],
    out: Out,
    size: Annotated[
        int, typer.Option(min=32, max=512, help="A patch's side in pixels, a multiple of 8.")
    ] = options.DEFAULT_SIDE,
    photographs: options.Photographs = None,
    modelled: options.Modelled = None,
    validation: options.Validation = None,
    light: options.Light = None,
    flash: options.Flash = None,
    gain: options.Gain = None,
    defocus: options.Defocus = None,
    any_sensor: options.AnySensor = False,
    smooth_chroma: options.SmoothChroma = None,
    seed: options.Seed = 0,
    scheduler: Scheduler = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=256, help="Run this many processes here, on Dask.")
    ] = None,
) -> None:
    """Write raw patches and their truth, for training. Run it again to resume."""
    from isp.files.results.output_folder import open_output_folder
    from isp.studies.cluster.client import start_local_cluster

    from .manifest import MANIFEST_NAME
    from .recipe import make_recipe
    from .writer import write_dataset

    if size % _SIDE_STEP:
        raise IspError(f"--size {size}: give a multiple of {_SIDE_STEP}.")
    if scheduler and workers:
        raise IspError("--workers starts a cluster here, and --scheduler names another. Give one.")
    profile = isp.load_sensor(sensor)
    ranges = options.parse_ranges(
        profile, any_sensor, smooth_chroma, light=light, flash=flash, gain=gain, defocus=defocus
    )
    recipe = make_recipe(
        profile, ranges, seed, photographs, side=size, modelled=modelled, validation=validation
    )
    began = time.monotonic()
    with ExitStack() as stack:
        folder = stack.enter_context(open_output_folder(out))
        address = stack.enter_context(start_local_cluster(workers)) if workers else scheduler
        progress = stack.enter_context(show_long_progress())
        manifest, made = write_dataset(folder, recipe, count, address, progress)
    held = sum(shard.patches for shard in manifest.shards if shard.split == "validation")
    rate = f", at {made / (time.monotonic() - began):.0f} a second" if made else ""
    print(f"{count - held} patches for training and {held} for validation; {made} made now{rate}.")
    print(out / MANIFEST_NAME)
