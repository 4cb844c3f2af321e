"""Grey textures for the modelled training scenes: coloured noise, blotches and printed text."""

import functools
import string

import numpy as np
import scipy.fft
from PIL import Image, ImageDraw, ImageFont

SIDE = 512  # pixels; a power of 2, so that an index wraps by a bit mask
NOISE_TEXTURES, TEXT_PAGES = 28, 4
_FONT_SIZE, _LINE_HEIGHT = 24, 32  # pixels


@functools.cache
def make_textures() -> np.ndarray:
    """N × SIDE × SIDE periodic textures: the noise ones with a deviation of 1, then pages of text.

    Text is −1 where there is ink, and 0 elsewhere.
    """
    rng = np.random.default_rng(0)
    noise = [_make_noise(rng) for _ in range(NOISE_TEXTURES)]
    return np.array(noise + [_make_page(rng) for _ in range(TEXT_PAGES)], np.float32)


def _make_noise(rng: np.random.Generator) -> np.ndarray:
    """Noise with the amplitude spectrum f^−slope, maybe streaked, thresholded or ridged."""
    down, across = np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)
    stretch = rng.choice([1, 1, 1, 2, 8])
    frequency = np.hypot(stretch * down, across)
    amplitude = (frequency + rng.choice([0.004, 0.02, 0.08])) ** -rng.uniform(0.7, 1.8)
    amplitude *= np.exp(-((frequency / 0.35) ** 2))
    noise = scipy.fft.irfft2(scipy.fft.rfft2(rng.standard_normal((SIDE, SIDE))) * amplitude)
    noise = (noise - noise.mean()) / noise.std()
    shaped = (noise, noise, np.tanh(4 * noise), np.abs(noise) ** 0.5, -np.logaddexp(0, 3 * noise))
    noise = shaped[rng.integers(len(shaped))]
    return (noise - noise.mean()) / noise.std()


def _make_page(rng: np.random.Generator) -> np.ndarray:
    page = Image.new("L", (SIDE, SIDE))
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(_FONT_SIZE)
    letters = list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 20 * " ")
    boldness = int(rng.integers(2))
    for top in range(0, SIDE, _LINE_HEIGHT):
        draw.text((0, top), "".join(rng.choice(letters, 60)), 255, font, stroke_width=boldness)
    return np.asarray(page) / -255
