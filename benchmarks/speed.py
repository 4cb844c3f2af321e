"""Each heavy stage against its baseline, one thread and its floor; `preview`; starting up."""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import floors
import numpy as np
import rawpy
import tables
from pairs import capture, make_display_image, render_modelled_pair, simulate_shake
from plain import shibata, tang, yan, yue
from timing import Work, limit_threads, seconds, time_alternately

import isp
from isp.plugins.gradient.reconstruction import reconstruct_from_gradients
from isp.plugins.numerics.compiler.threads import parallel_map
from isp.plugins.numerics.solvers.differences import compute_gradient

SHAPE = (640, 800)
_MOST_TIMES = 100  # the NumPy loop is given up on after this many times our own time
# Planes moved by the stages that solve no system. `restore`: 40 in each of 11 rounds. `denoise`: 7
# in its three matchings, and 29 in its filters. `restore_learned`: 160 in four rounds, and the
# rest in its layers, whose largest features take 16 each.
_PLANES = {"restore": 440, "restore_learned": 900, "denoise": 36}


def stage_row(name: str, work: Work, pixels: int, baseline: float, floor: float, of: str) -> None:
    def two_runs() -> None:
        """With nothing to share, they show how much a second thread can give on this machine."""
        with parallel_map(lambda _: work(), range(2)) as runs:
            list(runs)

    two, one, both = time_alternately(work, limit_threads(1, work), two_runs, rounds=7)
    figures = (two / pixels * 1e6, baseline / two, one / two, 2 * one / both, two / floor)
    cells = map(format, figures, (".2f", ".1f", ".2f", ".2f", ".1f"))
    tables.row(name, *cells, of)


def stages() -> None:
    pair, pixels = render_modelled_pair("demo", *SHAPE), SHAPE[0] * SHAPE[1]
    mosaic, motion = capture(pair, "rgbir-2x2", 0.45), simulate_shake(pair)
    noisy = make_display_image(pair[..., :3], 0.1), make_display_image(pair[..., 3])
    direct = time_alternately(lambda: tang.restore(mosaic, 0), rounds=3)[
        0
    ]  # which warms the next too
    joint = seconds(lambda: tang.restore(mosaic, 20))
    yan.scale_map(noisy[0].values[:64, :64], pair[:64, :64, 3])  # so that these two are warm
    yue.deblur(motion[0].values[:64, :64], motion[1].values[:, :64, :64, 0])
    scale_map = seconds(lambda: yan.scale_map(noisy[0].values, pair[..., 3]))
    local_linear = seconds(lambda: yue.deblur(motion[0].values, motion[1].values[..., 0]))
    fft, sweep = floors.fft_seconds(SHAPE), floors.sweep_seconds(SHAPE)
    # A solve takes the mosaic in and four bands out; each later one, four bands in and out.
    for name, baseline, count in (
        ("restore_direct", direct, 5),
        ("restore_joint", joint, 5 + 10 * 8),
    ):
        work = functools.partial(isp.get_stage(name), mosaic)
        stage_row(f"`{name}`", work, pixels, baseline, count * fft, f"{count} FFTs")
    for name, ports, baseline in (
        ("restore", (mosaic,), joint),
        ("restore_learned", (mosaic,), joint),
        ("scale_map", noisy, scale_map),
        ("denoise", noisy, scale_map),
        ("local_linear_deblur", motion, local_linear),
        ("deblur", motion, local_linear),
    ):
        work = functools.partial(isp.get_stage(name), *ports)
        count = _PLANES.get(name) or floors.count_planes_moved(work, pixels)
        stage_row(f"`{name}`", work, pixels, baseline, count * sweep, f"{count:.0f} planes")


def reconstruction() -> None:
    start = np.ascontiguousarray(render_modelled_pair("demo", 1000, 1000)[..., 1])
    target = 2.5 * np.array(compute_gradient(start))
    work = functools.partial(
        reconstruct_from_gradients, tuple(target), start, anchor=shibata.ANCHOR
    )
    goal, picture, spent = shibata.energy(work(), target, start), start, 0.0
    limit = _MOST_TIMES * time_alternately(work)[0]
    while spent < limit and shibata.energy(picture, target, start) > goal:
        begun = time.perf_counter()
        picture = shibata.descend(picture, target, start, 20)
        spent += time.perf_counter() - begun
    count = floors.count_planes_relaxed(work, start.size)
    floor = count * floors.sweep_seconds(start.shape)
    stage_row("Reconstruction", work, start.size, spent, floor, f"{count:.0f} planes")
    if spent >= limit:
        print("\nThe NumPy loop had not reached the same energy when it was stopped.")


def preview(path: Path) -> None:
    def libraw() -> None:
        with rawpy.imread(str(path)) as raw:
            raw.postprocess()

    ours, theirs = time_alternately(lambda: isp.run("preview", {"raw": path}), libraw, rounds=9)
    tables.row(
        "`preview`, in process", f"{ours:.2f}", "rawpy's `postprocess`", f"{ours / theirs:.1f}"
    )


def preview_command(path: Path, folder: str) -> None:
    script = "import sys, rawpy, imagecodecs as c; raw = rawpy.imread(sys.argv[1]); "
    script += "c.imwrite(sys.argv[2], raw.postprocess())"
    options = ["--only=image", "--no-cache", f"--out={folder}/preview"]
    commands = (
        ["-m", "isp", "run", "preview", f"--input=raw={path}", *options],
        ["-c", script, str(path), f"{folder}/rawpy.png"],
    )
    run = functools.partial(subprocess.run, capture_output=True, check=True)
    ours, theirs = time_alternately(
        *(functools.partial(run, [sys.executable, *c]) for c in commands)
    )
    tables.row("`isp run preview`, to PNG", f"{ours:.2f}", "A rawpy script", f"{ours / theirs:.1f}")


def write_modelled_raw(folder: str) -> Path:
    settings = {"scene.width": 1728, "scene.height": 1152}
    frame = isp.run("simulate", sensor="bayer", settings=settings, only="raw")
    return frame.save(folder, format="dng")[0]


def starting() -> None:
    commands = [["-c", "import numba"], ["-m", "isp", "--help"], ["-m", "isp", "stages"]]
    run = functools.partial(subprocess.run, capture_output=True, check=True)
    works = (functools.partial(run, [sys.executable, *words]) for words in commands)
    numba, *times = time_alternately(*works, rounds=9)
    for words, took in zip(commands[1:], times, strict=True):
        tables.row(f"`isp {words[-1]}`", f"{took:.2f}", "`import numba`", f"{took / numba:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--raw", type=Path, help="a Bayer camera raw for `preview`")
    raw = parser.parse_args().raw
    tables.heading("Quick work", "Work", "Seconds", "Beside", "Times as long")
    with tempfile.TemporaryDirectory() as folder:
        raw = raw or write_modelled_raw(folder)
        preview(raw)
        preview_command(raw, folder)
    starting()
    columns = ("Seconds per megapixel", "Times faster than plain", "Two threads against one")
    tables.heading("Heavy stages", "Stage", *columns, "Two runs", "Times its floor", "Floor")
    limit_threads(2, stages)()
    limit_threads(2, reconstruction)()


if __name__ == "__main__":
    tables.run(main)
