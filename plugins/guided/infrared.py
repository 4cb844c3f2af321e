"""The guide of dark flash photography (Krishnan and Fergus 2009): an IR band."""

from dataclasses import replace

from isp import Image, IspError, stage
from isp.model.sizes import check_same_size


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
