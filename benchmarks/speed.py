"""Each heavy stage's time, its gain from a second thread, and its distance from a floor."""

import time
from collections.abc import Callable

import numba
import numpy as np
from isp.plugins.gradient.solver import reconstruct
from isp.plugins.numerics import fourier
from isp.plugins.numerics.differences import differences, differences_adjoint
from pairs import capture, load_pairs, shown

from isp import get_stage


def seconds(work: Callable[[], object], repeats: int = 2) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def stages(pair: np.ndarray) -> None:
    mosaic, noisy, guide = (
        capture(pair, "rgbir-2x2", 0.45),
        shown(pair[..., :3], 0.1),
        shown(pair[..., 3]),
    )
    plane, spare = mosaic.values.copy(), mosaic.values.copy()
    fft = seconds(lambda: fourier.planes_of(fourier.spectrum(plane), plane.shape), 20) / 2
    sweep = seconds(lambda: np.copyto(spare, plane), 50) / 2  # one plane, read or written
    # Plane-sized FFTs, or plane-sized reads and writes, that the algorithm cannot do without.
    floors = {
        "restore_direct": ([mosaic], 5 * fft),
        "restore_joint": ([mosaic], (6 + 10 * 10) * fft),
        "restore": ([mosaic], (12 + 12 * 10) * fft),
        "scale_map": ([noisy, guide], 1500 * 15 * sweep),
        "denoise": ([noisy, guide], None),
    }
    print("| Stage | Seconds per megapixel | Two threads against one | Times its floor |")
    print("|---|---|---|---|")
    for name, (ports, floor) in floors.items():
        times = []
        for threads in (2, 1):
            numba.set_num_threads(threads)
            times.append(seconds(lambda: get_stage(name)(*ports), threads))  # noqa: B023
        distance = f"{times[0] / floor:.1f}" if floor else "Bound by arithmetic"
        rate = times[0] / plane.size * 1e6
        print(f"| `{name}` | {rate:.2f} | {times[1] / times[0]:.2f} | {distance} |", flush=True)
    numba.set_num_threads(2)


def reconstruction(start: np.ndarray) -> None:
    """Against the paper's proximal gradient loop in NumPy, given 25 times as long."""
    target, anchor = 2.5 * np.array(differences(start)), 1e-3

    def energy(u: np.ndarray) -> float:
        return np.sum((differences(u) - target) ** 2, dtype=float) + anchor * np.sum(
            (u - start) ** 2, dtype=float
        )

    ours = seconds(lambda: reconstruct(tuple(target), start, anchor=anchor))
    goal, u = energy(reconstruct(tuple(target), start, anchor=anchor)), start.copy()
    spent = 0.0
    while spent < 25 * ours and energy(u) > goal:
        begun = time.perf_counter()
        for _ in range(20):
            slope = differences_adjoint(*(differences(u) - target)) + anchor * (u - start)
            u = np.clip(u - 0.24 * slope, 0, 1)
        spent += time.perf_counter() - begun
    bound = "over " if energy(u) > goal else ""
    print(f"\nReconstruction: {ours:.2f} s, {bound}{spent / ours:.0f}× NumPy to the same energy")


if __name__ == "__main__":
    stages(load_pairs(None, 704)["dead-leaves"])
    reconstruction(load_pairs(None, 1000)["demo"][..., 1].copy())
