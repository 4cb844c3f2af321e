"""Run the guides' commands as a reader would. As a script, it draws the guides' pictures again."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

DOCS = Path(__file__).parent
GUIDES = sorted(path.stem for path in DOCS.glob("guides/*.md"))
# Each guide's picture: the part of the frame to show (left, top, right, bottom; None for all), and
# the caption and file of each panel.
_DETAIL = (220, 150, 420, 350)
PICTURES = {
    "calibrate-a-camera": (None, {"Before": "before/image.png", "After": "after/image.png"}),
    "choose-a-design": (None, {"A winning design": "picture/image.png"}),
    "compare-methods": (None, {"": "sweep/psnr_RGB.png"}),
    "develop-a-capture": (
        _DETAIL,
        {"demosaic_sequential": "conventional/image.png", "restore_learned": "picture/image.png"},
    ),
    "process-a-video": (
        _DETAIL,
        {"denoise.frames=1": "off/image/000011.png", "Default": "on/image/000011.png"},
    ),
    "shoot-in-the-dark": (
        _DETAIL,
        {
            "develop": "single/image.png",
            "dark-flash": "flash/image.png",
            "burst": "merged/image.png",
        },
    ),
    "simulate-a-sensor": (
        None,
        {"200 lux, daylight": "day-picture/image.png", "5 lux, tungsten": "dusk-picture/image.png"},
    ),
    "write-a-stage": (
        _DETAIL,
        {"demosaic_box": "mine/image.png", "restore_learned": "default/image.png"},
    ),
}
_PANEL_HEIGHT, _CAPTION_HEIGHT, _GAP = 400, 28, 8  # pixels


def run_guide(name: str, folder: Path) -> str:
    """Follow a guide in an empty folder, and return what its commands printed.

    A block whose first line is `# FILE` is saved under that name. Other `sh` and `python` blocks
    are run. `isp tune` is left out, since it serves until it is stopped.
    """
    shutil.copytree(DOCS.parent / "sensors", folder / "sensors")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    programs = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}
    text, printed = (DOCS / "guides" / f"{name}.md").read_text("utf-8"), ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if file := re.match(r"# ([\w-]+\.\w+)\n", code):
            (folder / file[1]).write_text(code, "utf-8")
            continue
        done = subprocess.run(
            [*programs[language], re.sub(r"(?m)^isp tune .*", "", code)],
            cwd=folder,
            env=os.environ | {"PATH": path},
            capture_output=True,
            encoding="utf-8",
        )
        printed += done.stdout + done.stderr
        if done.returncode:
            raise RuntimeError(f"{name}: this failed:\n{code}\n{printed}")
    return printed


def draw_picture(name: str, folder: Path) -> Image.Image:
    """Put the results that a guide left in `folder` side by side."""
    crop, files = PICTURES[name]
    panels = []
    for file in files.values():
        panel = Image.open(folder / file).convert("RGB").crop(crop)
        size = round(panel.width * _PANEL_HEIGHT / panel.height), _PANEL_HEIGHT
        resampling = Image.Resampling.NEAREST if crop else Image.Resampling.LANCZOS
        panels.append(panel.resize(size, resampling))
    width = sum(panel.width + _GAP for panel in panels) - _GAP
    picture = Image.new("RGB", (width, _PANEL_HEIGHT + _CAPTION_HEIGHT), "white")
    left, font = 0, ImageFont.load_default(18)
    for caption, panel in zip(files, panels, strict=True):
        picture.paste(panel, (left, _CAPTION_HEIGHT))
        ImageDraw.Draw(picture).text((left, 3), caption, "black", font)
        left += panel.width + _GAP
    return picture


if __name__ == "__main__":
    for guide in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as temporary:
            print(run_guide(guide, Path(temporary)))
            picture = draw_picture(guide, Path(temporary))
            picture.save(DOCS / "images" / f"{guide}.jpg", quality=88, subsampling=0)
