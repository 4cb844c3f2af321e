"""Each value as a notebook shows it: a picture that says how it was made, or a table."""

import dataclasses
import io
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import PIL.Image

from ..support import markup
from .eight_bit import MID_GREY, brightening, eight_bit
from .sensor import Sensor
from .sequences import LazyFrames
from .spectra import WAVELENGTHS
from .summaries import brief, summary
from .value_types import preview_of
from .values import Frames, Image, Metrics, Mosaic, Scene

_SIDE = 640  # pixels. Larger makes notebooks heavy.
_MOST_PANELS = 4
_SCENE_BANDS = ((590, 660), (510, 570), (430, 490), (780, 1000))  # nm, shown as R, G, B and I


def view(value: Any, name: str = "", side: int = _SIDE) -> str:
    title = f"{name} = " * bool(name) + f"<{summary(value)}>"
    if isinstance(value, Metrics):
        return markup.block(title if name else "Metrics", metrics_table([value]))
    return markup.block(title, _body(value, side))


def _body(value: Any, side: int) -> str:
    if isinstance(value, Sensor):
        return _sensor_table(value)
    if isinstance(value, Scene):
        return _scene_pictures(value, side)
    if isinstance(value, LazyFrames) and value.count is None:
        return markup.note("No frame is shown, since that would use it up.")
    if isinstance(value, Frames | LazyFrames):
        middle, last = len(value) // 2, len(value) - 1
        return markup.note(f"Frame {middle} of 0 to {last}:") + _body(value[middle], side)
    if isinstance(value, Mosaic):
        image, period = Image(value.values, ("raw samples",)), math.lcm(*value.tile.shape)
        clipped = f"{value.clipped.mean():.2%} clipped." if value.clipped.any() else ""
        return _pictures(image, side, clipped, period)
    if (picture := preview_of(value)) is not None:
        return _pictures(picture, side)
    names = [field.name for field in dataclasses.fields(value) if field.repr]
    return markup.table(("Field", "Holds"), [(n, brief(getattr(value, n))) for n in names])


def _pictures(image: Image, side: int, remark: str = "", period: int = 1) -> str:
    """Colour, and each other band in grey. Whole `period`s are averaged, or a CFA would alias."""
    if not image.values.size:
        return ""
    colours = 3 if image.bands[:3] == ("R", "G", "B") else 0
    panels = [slice(0, 3)] * bool(colours)
    panels += [slice(n, n + 1) for n in range(colours, len(image.bands))]
    notes = [f"{len(panels) - _MOST_PANELS} more bands."] if len(panels) > _MOST_PANELS else []
    panels = panels[:_MOST_PANELS]
    values = image.values[..., : panels[-1].stop]
    if unknown := values.size - int(np.count_nonzero(is_finite := np.isfinite(values))):
        notes.append(f"{markup.counted(unknown, 'value')} not finite, shown as 0.")
        values = np.where(is_finite, values, 0)
    if (factor := -(-max(values.shape[:2]) // side)) > 1:
        factor = -(-factor // period) * period
        planes = (PIL.Image.fromarray(plane) for plane in np.moveaxis(values, 2, 0))
        values = np.dstack([np.asarray(plane.reduce(factor)) for plane in planes])
        notes.append(f"Reduced {factor} times.")
    stops = brightening(values[..., panels[0]]) if image.encoding == "linear" else None
    if stops is not None:
        change = f"{'brightened' if stops > 0 else 'darkened'} by "
        change = f"{change}{markup.counted(abs(stops), 'stop')} and " if stops else ""
        notes.insert(0, f"Linear, {change}sRGB-encoded for display.")
    pixels = eight_bit(values, stops)
    figures = (
        markup.figure(png_of(PIL.Image.fromarray(_plain(pixels[..., p]))), " ".join(image.bands[p]))
        for p in panels
    )
    return markup.beside(figures) + markup.note(" ".join([*notes, remark]).strip())


def _plain(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., 0] if pixels.shape[2] == 1 else pixels


def png_of(picture: PIL.Image.Image) -> bytes:
    picture.save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def _scene_pictures(scene: Scene, side: int) -> str:
    within = [(low <= WAVELENGTHS) & (high >= WAVELENGTHS) for low, high in _SCENE_BANDS]
    means = np.stack([scene.spectra[:, band].mean(1) for band in within], 1).astype(np.float32)
    lights = [1.0] if scene.lighting is None else np.moveaxis(scene.lighting, 2, 0)[..., None]
    pairs = zip(lights, np.split(means, len(lights)), strict=True)
    values = np.sum([share * (scene.shares @ own) for share, own in pairs], 0)
    remark = f"Means over {', '.join(f'{a}–{b}' for a, b in _SCENE_BANDS)} nm, not true colours."
    if scene.is_lit and (mean := values[..., :3].mean(dtype=float)) > 0:
        values, remark = values * (MID_GREY / mean), f"{remark} Scaled to mid-grey."
    return _pictures(Image(values), side, remark)


def metrics_table(parts: Iterable[Metrics]) -> str:
    rows = [
        (name, part.values.get(name, "-"), part.scales.get(name, ""), part.notes.get(name, ""))
        for part in parts
        for name in {**part.values, **part.notes}
    ]
    header = ("Metric", "Value", "Unit; domain; direction", "Note")
    count = 4 if any(row[3] for row in rows) else 3
    return markup.table(header[:count], [row[:count] for row in rows]) if rows else ""


def _sensor_table(sensor: Sensor) -> str:
    """In the keys of a profile. What it leaves out is not listed."""
    facts: dict[str, Any] = {"cfa": " / ".join(sensor.cfa), "pixel_size": sensor.pixel_size}
    for name in ("raw", "noise", "optics"):
        if (part := getattr(sensor, name)) is not None:
            stated = part.model_dump(exclude_defaults=True)
            facts[name] = ", ".join(f"{key}: {brief(item)}" for key, item in stated.items())
    if curves := sensor.responses:
        nm = curves.wavelengths
        facts["responses"] = f"{' '.join(curves.names)}, {nm[0]:g} to {nm[-1]:g} nm"
    for letter, row in (sensor.crosstalk or sensor.derived_crosstalk or {}).items():
        origin = "" if sensor.crosstalk else " (from the responses)"
        facts[f"crosstalk.{letter}"] = ", ".join(f"{share:.3f}" for share in row) + origin
    if sensor.white_balance:
        facts["colour.white_balance"] = ", ".join(f"{gain:.3f}" for gain in sensor.white_balance)
    tables = {"psf": sensor.psf, "colour.matrix": sensor.colour_matrix, "shading": sensor.shading}
    facts["also"] = ", ".join(name for name, part in tables.items() if part is not None)
    facts |= {"defects": len(sensor.defects), "lights": ", ".join(sensor.lights)}
    rows = [(key, str(fact)) for key, fact in facts.items() if fact]
    return markup.note(sensor.description) + markup.table(("Key", "Value"), rows)
