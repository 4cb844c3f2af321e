"""The demo: a simulated dark-flash capture, followed through the chain."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont

import isp
from isp import Image, Sensor, srgb
from isp.files.atomic import replacing
from isp.progress import listening
from isp.runner import Progress

from ..colour.exposure import auto_exposure, measure_gain
from ..colour.to_srgb import to_srgb
from ..gradient.tone import tone_map
from ..restore.sequential import interpolate
from .capture import expose, lit_to, true_bands
from .spectra import blackbody, bump
from .still_life import still_life

_SENSOR = "rgbir-4x4"
_HEIGHT, _WIDTH = 384, 512
_AMBIENT, _FLASH = 0.02, 0.7  # a white surface's share of the full well
_COLUMNS, _CAPTION, _GAP = 4, 34, 6


@dataclass(frozen=True, eq=False)
class Step:
    title: str
    display: np.ndarray
    score: str = ""


def make_demo(folder: Path, progress: Progress) -> tuple[list[Step], Path]:
    """Write the two raw frames, the run's outputs and demo.png, which shows every step."""
    progress("simulate", 0)
    sensor, rng = isp.load_sensor(_SENSOR), np.random.default_rng(0)
    scene, ambient = still_life(_HEIGHT, _WIDTH), lit_to(_AMBIENT, blackbody(4500), sensor)
    frames = {"raw": ambient, "flash": ambient + lit_to(_FLASH, bump(850, 15), sensor)}
    inputs = {name: folder / f"{name}.npy" for name in frames}
    for name, light in frames.items():
        with replacing(inputs[name]) as draft, draft.open("wb") as file:
            np.save(file, expose(scene, light, sensor, rng))
    truth = Image(true_bands(scene, ambient, sensor), sensor=sensor)
    grey = true_bands(replace(scene, spectra=np.ones_like(scene.spectra)), ambient, sensor)[0, 0]
    balance = tuple((grey[1] / grey[:3]).tolist())
    gain = measure_gain(to_srgb(truth, white_balance=balance).values)
    settings = {"colour.white_balance": balance, "exposure.gain": gain}
    result = isp.run("dark-flash", inputs, sensor=sensor, settings=settings, progress=progress)
    result.save(folder)

    def exposed(bands: Image) -> Image:
        return auto_exposure(to_srgb(bands, white_balance=balance), gain=gain)

    def plain(bands: Image) -> np.ndarray:
        return srgb.encode(exposed(bands).values.clip(0, 1))

    with listening(lambda done: progress("each step", done)):
        alone = _steps_alone(inputs["raw"], sensor)
    raw, flash = (isp.get_stage("read_raw")(isp.Source(path), sensor) for path in inputs.values())
    unseparated = Image(interpolate(raw)[..., :3], sensor=replace(sensor, colour_matrix=None))
    reference, toned = plain(truth), tone_map(exposed(truth)).values
    steps = [
        Step(f"1  Raw frame, {_AMBIENT:.0%} of full well", _grey(raw.values / _AMBIENT)),
        Step("2  Raw frame with the 850 nm flash", _grey(flash.values)),
        _scored("3  An ordinary ISP: IR left in", _brightened(unseparated, reference), reference),
        _scored("4  Interpolate, then subtract IR", plain(alone["preview"]), reference),
        _scored("5  Joint restoration", plain(alone["develop"]), reference),
        _scored("6  Denoised with the flash", plain(result["bands"]), reference),
        _scored("7  Tone mapped: the result", result["image"].values, toned),
        Step("8  Ground truth, tone mapped", toned),
    ]
    with replacing(folder / "demo.png") as draft:
        _sheet(steps).save(draft, "PNG")
    return steps, folder / "demo.png"


def _steps_alone(raw: Path, sensor: Sensor) -> dict[str, Image]:
    return {
        name: isp.run(name, {"raw": raw}, sensor=sensor, only="bands")["bands"]
        for name in isp.track(("preview", "develop"))
    }


def _brightened(image: Image, reference: np.ndarray) -> np.ndarray:
    balanced = to_srgb(image, white_balance="scene").values
    return srgb.encode((balanced * srgb.decode(reference).mean() / balanced.mean()).clip(0, 1))


def _grey(values: np.ndarray) -> np.ndarray:
    return np.dstack([srgb.encode(values.clip(0, 1))] * 3)


def _scored(title: str, display: np.ndarray, truth: np.ndarray) -> Step:
    return Step(title, display, f"{-10 * np.log10(np.mean((display - truth) ** 2)):.1f} dB")


def _sheet(steps: list[Step]) -> PIL.Image.Image:
    across, down = _WIDTH + _GAP, _HEIGHT + _CAPTION + _GAP
    rows = -(-len(steps) // _COLUMNS)
    sheet = PIL.Image.new("RGB", (_COLUMNS * across + _GAP, rows * down + _GAP), "#16181c")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(21)
    for index, step in enumerate(steps):
        x, y = _GAP + index % _COLUMNS * across, _GAP + index // _COLUMNS * down
        pixels = np.rint(step.display * 255).astype(np.uint8)
        sheet.paste(PIL.Image.fromarray(pixels), (x, y + _CAPTION))
        pen.text((x + 4, y + _CAPTION / 2), step.title, "white", font, "lm")
        pen.text((x + _WIDTH - 4, y + _CAPTION / 2), step.score, "#ffd166", font, "rm")
    return sheet
