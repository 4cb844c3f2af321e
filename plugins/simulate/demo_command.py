"""`isp demo`. Kept light, because every call of `isp` imports it."""

from pathlib import Path
from typing import Annotated

import typer

from isp.cli.bar import progress_bar


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.")] = Path(
        "out/demo"
    ),
) -> None:
    """Simulate a dim scene with an IR flash, restore it, and picture each step with its score."""
    from ._demo import make_demo

    print("Simulating and restoring. The first run also compiles the kernels: a few minutes.")
    with progress_bar() as progress:
        steps, picture = make_demo(out, progress)
    for step in steps:
        print(f"  {step.title:42}{step.score}")
    print(picture)
