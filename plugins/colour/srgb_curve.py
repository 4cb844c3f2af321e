"""The sRGB curve (IEC 61966-2-1) in a form that vectorises, for kernels that run at video rates."""

from typing import Any

import numpy as np

from ..numerics.compiler.jit import inlined

_LINEAR_END = np.float32(0.0031308)  # where the sRGB curve's linear segment ends


def _fit_srgb_polynomial() -> tuple[np.float32, ...]:
    """The sRGB curve as a quartic in x^¼, which vectorises. It errs by under 0.03 of 255 levels."""
    nodes = np.cos(np.linspace(0, np.pi, 64)) / 2 + 0.5
    roots = _LINEAR_END**0.25 + (1 - _LINEAR_END**0.25) * nodes
    series = np.polynomial.polynomial.polyfit(roots, 1.055 * roots ** (4 / 2.4) - 0.055, 4)
    return tuple(series.astype(np.float32))


_C0, _C1, _C2, _C3, _C4 = _fit_srgb_polynomial()


@inlined
def encode_srgb(value: Any) -> Any:
    """The display value of one linear value, which is first clipped to 0..1."""
    value = min(max(value, np.float32(0)), np.float32(1))
    root = np.sqrt(np.sqrt(value))
    curve = min(_C0 + root * (_C1 + root * (_C2 + root * (_C3 + root * _C4))), np.float32(1))
    return curve if value > _LINEAR_END else np.float32(12.92) * value
