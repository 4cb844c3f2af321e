"""The demo: simulate a dark-flash capture, and show and score each step of its development."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont

import isp
from isp import Image
from isp.files.results.output_folder import open_output_folder
from isp.files.results.unlisted_files import DRAWING_SECONDS, was_written_with
from isp.model import srgb
from isp.model.spectra import WAVELENGTHS
from isp.plugins.colour.band_separation import compute_band_responses
from isp.plugins.colour.defringe import defringe
from isp.plugins.colour.model_spectra import compute_light_power
from isp.plugins.colour.to_srgb import to_srgb
from isp.plugins.restore.demosaic_sequential import interpolate_filters
from isp.plugins.tone.contrast_saturation import adjust_contrast, adjust_saturation, set_black_point
from isp.plugins.tone.exposure import auto_exposure, meter_mid_tones
from isp.plugins.tone.local_tone_mapping import tone_map
from isp.plugins.tone.sharpen import sharpen
from isp.support.progress import Progress

_SENSOR = "rgbir-4x4"
# The scene and the layout were chosen by eye.
_HEIGHT, _WIDTH = 384, 512  # pixels
_LUX = 10.0
_FLASH = 1.2  # W/m² at 1 m
_EXPOSURE = 1 / 60  # seconds
_COLUMNS = 4
_CAPTION_HEIGHT, _GAP = 34, 6  # pixels
# What the demo writes besides run.json, by subfolder.
_FILES = {
    "": ("raw.dng", "truth.npy", "demo.png"),
    "flash": ("raw.dng", "shadow.png"),
    "restored": ("image.png", "bands.exr"),
}
LEGEND = (
    "Scores are PSNR of the sRGB-encoded picture, peak 1; higher is better.\n"
    "Steps 3 to 6 are scored against the unfinished truth, step 3 with its brightness matched.\n"
    "Step 7 is scored against the finished truth, so its score cannot be compared with theirs."
)


@dataclass(frozen=True, eq=False)
class Panel:
    """One step's picture: H×W×3, sRGB-encoded, from 0 to 1."""

    title: str
    display: np.ndarray
    score: str = ""


def make_demo(folder: Path, progress: Progress) -> tuple[list[Panel], Path]:
    """Write the two raw frames, the run's outputs and demo.png, which shows every step."""
    sheet = folder / "demo.png"
    with ExitStack() as stack:
        writers = {name: stack.enter_context(open_output_folder(folder / name)) for name in _FILES}
        if was_written_with(sheet, folder / "restored" / "run.json", 0, DRAWING_SECONDS):
            writers[""].adopt([sheet])  # an earlier release listed it nowhere
        for name, writer in writers.items():
            writer.check(writer.path / file for file in ("run.json", *_FILES[name]))
        panels = _run_steps(folder, progress)
        writers[""].write(sheet, lambda draft: _draw_sheet(panels).save(draft, "PNG"))
    return panels, sheet


def _run_steps(folder: Path, progress: Progress) -> list[Panel]:
    """Simulate and restore, save the frames and the result, and render each step."""
    progress("simulate", 0)
    sensor = isp.load_sensor(_SENSOR)
    common: dict[str, float] = {"scene.height": _HEIGHT, "scene.width": _WIDTH}
    common |= {"light.lux": _LUX, "readout.exposure": _EXPOSURE}
    ambient, flashed = (
        isp.run("simulate", sensor=sensor, settings={**common, **more}, progress=progress)
        for more in ({}, {"light.flash": _FLASH, "readout.seed": 1})
    )
    ambient.save(folder, format={"raw": ["dng"], "truth": ["npy"]})
    flashed.save(folder / "flash", format={"raw": ["dng"], "shadow": ["png"]})
    inputs = {"raw": folder / "raw.dng", "flash": folder / "flash" / "raw.dng"}
    truth, raw, flash = ambient["truth"], ambient["raw"], flashed["raw"]
    # One white balance and one gain for every step, taken from the light and the truth.
    white = (compute_light_power("daylight") * WAVELENGTHS) @ compute_band_responses(
        sensor, WAVELENGTHS
    )
    balance = tuple((white[1] / white[:3]).tolist())
    gain = meter_mid_tones(to_srgb(truth, white_balance=balance).values)

    def expose(bands: Image) -> Image:
        return auto_exposure(to_srgb(bands, white_balance=balance), gain=gain)

    def render_plain(bands: Image) -> np.ndarray:
        return srgb.encode(expose(bands).values.clip(0, 1))

    def restore_without_flash(pipeline: str) -> Image:
        only_raw = {"raw": inputs["raw"]}
        return isp.run(pipeline, only_raw, only="bands", progress=progress)["bands"]

    previewed = restore_without_flash("preview")
    unseparated = Image(
        interpolate_filters(raw)[..., :3], sensor=replace(sensor, colour_matrix=None)
    )
    graded = adjust_saturation(adjust_contrast(set_black_point(sharpen(defringe(expose(truth))))))
    reference, toned = render_plain(truth), tone_map(graded, keep_colour=0.7).values
    settings = {"colour.white_balance": balance, "exposure.gain": gain}
    result = isp.run("dark-flash", inputs, settings=settings, progress=progress)
    result.save(folder / "restored")
    restored = restore_without_flash("dark-flash")
    return [
        Panel(
            f"1  Raw frame: {_LUX:g} lux, 1/{1 / _EXPOSURE:g} s",
            _render_grey(raw.values / raw.values.mean() / 4),
        ),
        Panel("2  Raw frame with the 850 nm flash", _render_grey(flash.values)),
        _score_panel(
            "3  An ordinary ISP: IR left in", _match_brightness(unseparated, reference), reference
        ),
        _score_panel("4  Interpolate, then subtract IR", render_plain(previewed), reference),
        _score_panel("5  Restored without the flash", render_plain(restored), reference),
        _score_panel("6  Restored with the flash", render_plain(result["bands"]), reference),
        _score_panel("7  Finished: the result", result["image"].values, toned),
        Panel("8  Ground truth, finished alike", toned),
    ]


def _match_brightness(image: Image, reference: np.ndarray) -> np.ndarray:
    """Render linear bands as an ordinary ISP would, scaled to the mean of the sRGB `reference`."""
    balanced = to_srgb(image, white_balance="scene").values
    return srgb.encode((balanced * srgb.decode(reference).mean() / balanced.mean()).clip(0, 1))


def _render_grey(values: np.ndarray) -> np.ndarray:
    """A linear H×W frame as an H×W×3 sRGB picture."""
    return np.dstack([srgb.encode(values.clip(0, 1))] * 3)


def _score_panel(title: str, display: np.ndarray, truth: np.ndarray) -> Panel:
    """A panel with the PSNR of `display` against `truth`, both H×W×3 and sRGB-encoded.

    Both are clipped as on a screen, so an error beyond black or white does not count.
    """
    error = np.mean((display.clip(0, 1) - truth.clip(0, 1)) ** 2, dtype=float)
    return Panel(title, display, f"PSNR {-10 * np.log10(error):.1f} dB")


def _draw_sheet(panels: list[Panel]) -> PIL.Image.Image:
    across, down = _WIDTH + _GAP, _HEIGHT + _CAPTION_HEIGHT + _GAP
    rows = -(-len(panels) // _COLUMNS)
    sheet = PIL.Image.new("RGB", (_COLUMNS * across + _GAP, rows * down + _GAP), "#16181c")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(21)
    for index, panel in enumerate(panels):
        x, y = _GAP + index % _COLUMNS * across, _GAP + index // _COLUMNS * down
        pixels = np.rint(panel.display * 255).astype(np.uint8)
        sheet.paste(PIL.Image.fromarray(pixels), (x, y + _CAPTION_HEIGHT))
        pen.text((x + 4, y + _CAPTION_HEIGHT / 2), panel.title, "white", font, "lm")
        pen.text((x + _WIDTH - 4, y + _CAPTION_HEIGHT / 2), panel.score, "#ffd166", font, "rm")
    return sheet
