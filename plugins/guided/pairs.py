"""What guided stages need of their two pictures: one size, and values as the eye sees them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isp import Frames, Image, IspError, srgb, stage

from ..colour.exposure import luminance
from ..numerics.resample import thumbnail


class Denoised(NamedTuple):
    image: Image
    scale: Image


class Perceptual:
    """An image as planes in about 0..1 and display-encoded, as the papers' constants assume.

    With `keep_linear`, linear values are only scaled, for methods that add light up.
    """

    def __init__(self, image: Image, keep_linear: bool = False) -> None:
        self.encodes = image.encoding == "linear" and not keep_linear
        self.white = white_of(image)[:, None, None]
        self.planes = self.planes_of(image.values)

    def planes_of(self, values: np.ndarray) -> np.ndarray:
        planes = np.moveaxis(values, 2, 0) / self.white
        return np.ascontiguousarray(srgb.encode(planes) if self.encodes else planes)

    def restore(self, planes: np.ndarray) -> np.ndarray:
        """From such planes back to the image's own layout and encoding."""
        return np.moveaxis((srgb.decode(planes) if self.encodes else planes) * self.white, 0, 2)


def white_of(image: Image) -> np.ndarray:
    """What counts as 1 in each band."""
    if image.encoding == "display":
        return np.ones(len(image.bands), np.float32)
    bright = np.percentile(np.abs(thumbnail(image.values)), 99, axis=(0, 1))
    return np.maximum(bright, max(bright.max() / 100, 1e-12)).astype(np.float32)


def check_same_size(image: tuple[int, ...], other: tuple[int, ...], name: str) -> None:
    if image[:2] != other[:2]:
        raise IspError(
            f"The image is {image[1]}×{image[0]} but the {name} is {other[1]}×{other[0]}. "
            "Crop or resize them to the same view."
        )


def grey(guide: Image) -> Image:
    """The guide's IR band, or its luminance."""
    plane = guide.band("I") if "I" in guide.bands else luminance(guide.values)
    return Image(plane, encoding=guide.encoding)


def guide_planes(guide: Image, image: Image) -> np.ndarray:
    """One plane, or one per band of `image` if the guide is in colour too."""
    check_same_size(image.values.shape, guide.values.shape, "guide")
    return Perceptual(
        guide if guide.bands == image.bands == ("R", "G", "B") else grey(guide)
    ).planes


def encoded_like(guide: Image, image: Image) -> np.ndarray:
    """The grey guide in the image's encoding, so that the two can be related linearly."""
    plane = np.ascontiguousarray(grey(guide).values[..., 0])
    if guide.encoding == image.encoding:
        return plane
    return srgb.decode(plane) if image.encoding == "linear" else srgb.encode(plane)


def frame_planes(frames: Frames, image: Image) -> np.ndarray:
    """T × H × W in about 0..1, in the image's encoding."""
    check_same_size(image.values.shape, frames.values.shape[1:], "sequence (frames × H × W)")
    planes = np.stack([encoded_like(frames[n], image) for n in range(len(frames))])
    return planes / white_of(Image(planes[0], encoding=image.encoding))


@stage
def infrared_guide(image: Image, flash: Image | None = None) -> Image:
    """Take the IR band of the flash frame or, without one, of the image itself."""
    source = image if flash is None else flash
    check_same_size(image.values.shape, source.values.shape, "flash frame")
    if "I" not in source.bands:
        raise IspError(
            "This sensor has no infrared band to guide with. Use the develop pipeline, or "
            "denoise-pair with a guide from another camera."
        )
    noise = None if source.noise is None else source.noise[..., source.bands.index("I")]
    return replace(source, values=source.band("I"), bands=("I",), noise=noise)
