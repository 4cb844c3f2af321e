"""Mean PSNR of each method beside its baseline: quality.py [FOLDER_OF_PAIRS]."""

import sys
from pathlib import Path

import numpy as np
from pairs import capture, load_pairs, shaken, shown

from isp import get_stage, srgb

EXPOSURE = 0.45


def psnr(found: np.ndarray, truth: np.ndarray) -> float:
    return -10 * np.log10(np.mean((found.clip(0, 1) - truth)[8:-8, 8:-8] ** 2))


def restoration(stage: str, pair: np.ndarray) -> list[float]:
    scores = []
    for sensor in ("rgbir-2x2", "rgbir-4x4"):
        found = srgb.encode(get_stage(stage)(capture(pair, sensor, EXPOSURE)).values / EXPOSURE)
        scores += [psnr(found[..., bands], pair[..., bands]) for bands in (slice(3), 3)]
    return scores


def denoising(stage: str, pair: np.ndarray) -> list[float]:
    scores = []
    for sigma in (25 / 255, 50 / 255):
        noisy, method = shown(pair[..., :3], sigma), get_stage(stage)
        found = method(noisy) if stage == "bm3d" else method(noisy, shown(pair[..., 3])).image
        scores.append(psnr(found.values, pair[..., :3]))
    return scores


def deblurring(stage: str, pair: np.ndarray) -> list[float]:
    return [psnr(get_stage(stage)(*shaken(pair)).image.values, pair[..., :3])]


TABLES = [
    (
        restoration,
        ["2×2 RGB", "2×2 IR", "4×4 RGB", "4×4 IR"],
        ["demosaic_sequential", "restore_direct", "restore_joint", "restore"],
    ),
    (denoising, ["σ = 25", "σ = 50"], ["bm3d", "scale_map", "denoise"]),
    (deblurring, ["Camera shake"], ["local_linear_deblur", "deblur"]),
]

if __name__ == "__main__":
    pairs = load_pairs(Path(sys.argv[1]) if sys.argv[1:] else None, 384)
    for measure, columns, stages in TABLES:
        print(f"\n| dB | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
        for stage in stages:
            means = np.mean([measure(stage, pair) for pair in pairs.values()], axis=0)
            print(f"| `{stage}` | {' | '.join(f'{mean:.1f}' for mean in means)} |", flush=True)
