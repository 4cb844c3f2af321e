"""The transforms of Winograd's minimal filtering algorithm F(4×4, 3×3) (Lavin and Gray 2016).

A 4×4 tile of the cross-correlation of a 6×6 patch d with a 3×3 filter g is

    Aᵀ [(G g Gᵀ) ⊙ (Bᵀ d B)] A,

which has 36 multiplications in place of 144. The interpolation points are 0, ±1, ±2 and ∞.
"""

import numpy as np

from ..compiler.jit import inlined
from ..simd.vectors import Vector

TILE, PATCH = 4, 6  # pixels along a side of the output and of the input

FILTER_TRANSFORM = (  # G
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)


def transform_filters(filters: np.ndarray) -> np.ndarray:
    """G g Gᵀ for each filter g, in float64: … × 3 × 3 becomes … × 6 × 6."""
    return np.einsum(
        "ai,bj,...ij->...ab", FILTER_TRANSFORM, FILTER_TRANSFORM, filters, optimize=True
    )


@inlined
def transform_input(values: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """Bᵀ d, for the six values d of one row or column."""
    a, b, c, d, e, f = values
    even_1, odd_1, even_2, odd_2 = e - 4.0 * c, d - 4.0 * b, e - c, d - b
    return (
        even_2 + 4.0 * (a - c),
        even_1 + odd_1,
        even_1 - odd_1,
        even_2 + 2.0 * odd_2,
        even_2 - 2.0 * odd_2,
        f - d - 4.0 * odd_2,
    )


@inlined
def transform_output(values: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """Aᵀ m, for the six products m of one row or column. It has four values."""
    a, b, c, d, e, f = values
    even_1, odd_1, even_2, odd_2 = b + c, b - c, d + e, d - e
    return a + even_1 + even_2, odd_1 + 2.0 * odd_2, even_1 + 4.0 * even_2, odd_1 + 8.0 * odd_2 + f
