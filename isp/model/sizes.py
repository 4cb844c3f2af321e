"""Pictures' sizes: comparing two, and the middle of one."""

from ..support.errors import IspError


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
