"""Pictures' sizes: comparing two, and the middle or the strips of one."""

import math

from ..support.errors import IspError

_STRIP_VALUES = 2**15


def check_same_size(
    image: tuple[int, ...], other: tuple[int, ...], name: str, image_name: str = "image"
) -> None:
    if image[:2] != other[:2]:
        raise IspError(
            f"The {image_name} is {image[1]}×{image[0]} but the {name} is {other[1]}×{other[0]}. "
            "Crop or resize them to the same view."
        )


def middle(shape: tuple[int, ...], side: int) -> tuple[slice, slice]:
    """The rows and columns of the central square, as far as the picture reaches."""
    rows, columns = (slice(max(0, n - side) // 2, (n + side) // 2) for n in shape[:2])
    return rows, columns


def strips(shape: tuple[int, ...]) -> list[slice]:
    """Runs of rows so small that NumPy's temporaries stay in the processor's cache."""
    rows = max(_STRIP_VALUES // max(math.prod(shape[1:]), 1), 1)
    return [slice(top, top + rows) for top in range(0, shape[0], rows)]
