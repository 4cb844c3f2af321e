"""The sRGB transfer curve, continued beyond 0..1 so that nothing is clipped."""

import numpy as np

LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)


def encode(linear: np.ndarray) -> np.ndarray:
    curve = 1.055 * np.maximum(linear, 0.0031308) ** (1 / 2.4) - 0.055
    return np.where(linear <= 0.0031308, 12.92 * linear, curve)


def decode(display: np.ndarray) -> np.ndarray:
    curve = ((np.maximum(display, 0.04045) + 0.055) / 1.055) ** 2.4
    return np.where(display <= 0.04045, display / 12.92, curve)


def recode(values: np.ndarray, encoding: str, wanted: str = "linear") -> np.ndarray:
    if encoding == wanted:
        return values
    return decode(values) if wanted == "linear" else encode(values)
