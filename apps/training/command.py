"""`isp train`. It imports PyTorch only when it runs, so that `isp --help` stays quick."""

import json
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import isp
from isp import IspError
from isp.cli.progress_bar import show_long_progress
from isp.files.locations import locate_yaml
from isp.files.results.destinations import check_output_file, follow_link
from isp.support.errors import make_missing_extra_error

from ..dataset import options
from .budget import Budget

_DEFAULT_MINUTES = 10
_VERDICTS = {
    "better": "These weights are better than the default.",
    "worse": "These weights are WORSE than the default, so keep the default. Try more --minutes.",
    "unclear": "These weights are not shown to be better than the default. Try more --minutes.",
    "same": "These weights give the same result as the default.",
}


def train(
    sensor: options.Profile,
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The weights to write.")],
    minutes: Annotated[
        float | None,
        typer.Option(help=f"The whole time, comparison included.  [default: {_DEFAULT_MINUTES}]"),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="A number of steps in place of --minutes.")
    ] = None,
    start: Annotated[
        str,
        typer.Option(
            metavar="shipped|random|FILE",
            help="The weights to start from. `shipped` is those of this tile, or the nearest.",
        ),
    ] = "shipped",
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="From `isp dataset`. Else patches are made as it goes."),
    ] = None,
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
) -> None:
    """Train the restoration's network for a sensor. Run it again to resume."""
    budget = _make_budget(minutes, steps)
    check_output_file(out, "weights.npz")
    if out.suffix.lower() != ".npz":
        raise IspError(f"{out}: weights are a NumPy archive. End --out in .npz.")
    profile = isp.load_sensor(sensor)
    texts = {"light": light, "flash": flash, "gain": gain, "defocus": defocus}
    shares = {"modelled": modelled, "validation": validation}
    flags = {**texts, **shares, "photographs": photographs}
    flags |= {"any-sensor": any_sensor or None, "smooth-chroma": smooth_chroma}
    if data and (given := [name for name, value in flags.items() if value is not None]):
        raise IspError(f"--{given[0]} has no effect with --data. Give it to `isp dataset`.")
    ranges = options.parse_ranges(profile, any_sensor, smooth_chroma, **texts)
    try:
        import torch  # noqa: F401
    except ImportError:
        raise make_missing_extra_error("isp train needs PyTorch", "train") from None
    from ..dataset.recipe import make_recipe
    from .checkpoints import TrainingFiles
    from .patches import MadePatches, open_dataset
    from .session import run_training

    if data:
        patches: MadePatches = open_dataset(data, profile)
    else:
        patches = MadePatches(make_recipe(profile, ranges, seed, photographs, **shares))
    files = TrainingFiles(out, [] if start in ("shipped", "random") else [Path(start)])
    with show_long_progress() as progress:
        weights, comparison = run_training(patches, start, seed, budget, files, progress)
        table, verdict = comparison.report(files.out.read_bytes())
    record = weights.training
    print(f"Trained for {record['steps']} steps, from {record['settings']['start']}.")
    use = f"To use them{'' if verdict == 'better' else ' anyway'}, {_explain_use(sensor, out)}"
    print(*table, _VERDICTS[verdict], use, out, sep="\n")


def _make_budget(minutes: float | None, steps: int | None) -> Budget:
    if minutes is not None and steps is not None:
        raise IspError("--minutes and --steps each set the training's length. Give one.")
    if minutes is not None and not 0 < minutes < math.inf:
        raise IspError(f"--minutes {minutes:g}: give a time above 0.")
    return Budget(None if steps else minutes or _DEFAULT_MINUTES, steps)


def _explain_use(sensor: str, out: Path) -> str:
    """How to name the weights in the profile, as the end of a sentence."""
    profile, path = locate_yaml("sensor", sensor), out.absolute()
    is_shipped = not Path(sensor).is_file()
    if not is_shipped:
        with suppress(ValueError):  # on Windows, the two may be on different drives
            path = Path(os.path.relpath(out.resolve(), follow_link(profile).parent.resolve()))
    name = path.as_posix()
    name = name if re.fullmatch(r"[\w./-]+", name) else json.dumps(name, ensure_ascii=False)
    where = f"a copy of {profile} that has its tables beside it" if is_shipped else profile
    return f"put this line in {where}:\n    weights: {name}"
