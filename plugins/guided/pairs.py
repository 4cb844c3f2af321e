"""What guided stages need of their two pictures: one size, and values as the eye sees them."""

from dataclasses import replace

import numpy as np

from isp import Image, IspError, srgb, stage

from ..colour.exposure import luminance
from ..numerics.resample import thumbnail


class Perceptual:
    """An image as display-encoded planes in about 0..1, which the papers' constants assume."""

    def __init__(self, image: Image) -> None:
        self.is_linear, self.white = image.encoding == "linear", np.ones(1, np.float32)
        planes = np.moveaxis(image.values, 2, 0)
        if self.is_linear:
            bright = np.percentile(np.abs(thumbnail(image.values)), 99, axis=(0, 1))
            self.white = np.maximum(bright, 1e-12).astype(np.float32)[:, None, None]
            planes = srgb.encode(planes / self.white)
        self.planes = np.array(planes, np.float32, order="C")

    def restore(self, planes: np.ndarray) -> np.ndarray:
        """From such planes back to the image's own layout and encoding."""
        return np.moveaxis(srgb.decode(planes) * self.white if self.is_linear else planes, 0, 2)


def check_same_size(image: tuple[int, ...], other: tuple[int, ...], name: str) -> None:
    if image[:2] != other[:2]:
        raise IspError(
            f"The image is {image[1]}×{image[0]} but the {name} is {other[1]}×{other[0]}. "
            "Crop or resize them to the same view."
        )


def guide_planes(guide: Image, image: Image) -> np.ndarray:
    """One plane, or one per band of `image` if the guide is in colour too."""
    check_same_size(image.values.shape, guide.values.shape, "guide")
    if "I" in guide.bands:
        plane = guide.band("I")
    elif (guide.values == guide.values[..., :1]).all():
        plane = guide.values[..., 0]
    elif guide.bands == image.bands:
        return Perceptual(guide).planes
    else:
        plane = luminance(guide.values)
    return Perceptual(Image(plane, encoding=guide.encoding)).planes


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
