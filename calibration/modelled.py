"""The models behind the shipped profiles. `python -m isp.calibration.modelled DIR` writes them."""

import sys
from pathlib import Path

import numpy as np
from isp.plugins.simulate.spectra import WAVELENGTHS, bump, rising
from scipy import ndimage

from .crosstalk import crosstalk_from_responses

_PROFILE = """\
# Modelled, not measured: this describes no real part. Written by isp.calibration.modelled.
version: 1
name: {name}
description: {description}
cfa: [{cfa}]
raw: {{bits: 12, black_level: 256, white_level: 4095}}
noise: {{full_well: 10000, read_noise: 2.5}}
responses: {tables}-responses.csv
"""
_SENSORS = {
    "rgbir-2x2": ("BG, IR", "Modelled RGB-IR sensor behind a dual band-pass filter (850 nm)."),
    "rgbir-4x4": (
        "BGRG, GIGI, RGBG, GIGI",
        "Modelled RGB-IR sensor, half green, behind a dual band-pass filter (850 nm).",
    ),
    "bayer": ("RG, GB", "Modelled Bayer sensor behind an IR-cut filter, with an ideal lens."),
}


def responses(with_infrared: bool) -> np.ndarray:
    """Quantum efficiency of R, G, B (and I): silicon × dyes that clear in the NIR × a filter."""
    silicon = 0.8 * rising(395, 18) * (1 - rising(850, 65))
    clear = rising(795, 18)
    dyes = [
        0.03 + 0.9 * rising(582, 11) * (1 - 0.25 * rising(630, 20)),
        0.04 + 0.9 * bump(533, 40),
        0.03 + 0.85 * bump(458, 34),
        0.03,
    ]
    passed = rising(405, 6) * (1 - rising(652, 7))
    if with_infrared:
        passed += rising(828, 4) * (1 - rising(874, 4))
    curves = [silicon * passed * (dye + (0.95 - dye) * clear) for dye in dyes]
    return np.stack(curves[: 4 if with_infrared else 3], axis=1)


def kernels() -> np.ndarray:
    """Pixel-integrated discs: the lens is focused for green, and infrared is well out of focus."""
    fine, side = 9, 11
    places = (np.arange(side * fine) + 0.5) / fine - side / 2
    distance = np.hypot(places[:, None], places)
    discs = [1.0 * (distance < radius) for radius in (0.6, 0.4, 0.6, 2.2)]
    soft = ndimage.gaussian_filter(np.array(discs), 0.35 * fine, axes=(1, 2))
    binned = soft.reshape(4, side, fine, side, fine).sum((2, 4))
    return (binned / binned.sum((1, 2), keepdims=True)).astype(np.float32)


def write_profiles(folder: Path) -> None:
    np.savez(folder / "rgbir-psf.npz", kernels=kernels()[None, None, None], depths=[1.0])
    for name, (cfa, description) in _SENSORS.items():
        tables, bands = ("rgbir", "RGBI") if "I" in cfa else ("bayer", "RGB")
        curves = responses("I" in cfa)
        np.savetxt(
            folder / f"{tables}-responses.csv",
            np.column_stack([WAVELENGTHS, curves]),
            ["%d"] + ["%.4f"] * len(bands),
            ",",
            header=f"# Modelled quantum efficiency\nnm,{','.join(bands)}",
            comments="",
        )
        text = _PROFILE.format(name=name, description=description, cfa=cfa, tables=tables)
        if "I" in cfa:
            matrix = crosstalk_from_responses(WAVELENGTHS, curves, tuple(bands)).round(3)
            rows = (f"  {b}: {row}\n" for b, row in zip(bands, matrix.tolist(), strict=True))
            text += f"crosstalk:\n{''.join(rows)}psf: {{table: rgbir-psf.npz}}\n"
        (folder / f"{name}.yaml").write_text(text, "utf-8")


if __name__ == "__main__":
    write_profiles(Path(sys.argv[1]))
