"""Modelled training scenes: textured dead leaves (Achddou et al. 2021), in R, G, B and I.

Shapes cover each other in clusters of one material, size and direction, as leaves, twigs and
windows do. The bands share most of their detail, but some colours and inks show in one band only.
Every distribution here was chosen by eye, to look like photographs at the scale of a few pixels.
"""

import numpy as np

from isp.plugins.numerics.compiler.jit import helper

from .textures import NOISE_TEXTURES, SIDE, TEXT_PAGES, make_textures

_OVERSAMPLING = 3  # samples along a pixel's side
_ELLIPSE, _RECTANGLE, _TRIANGLE = range(3)
_GRATING, _RINGS, _SPOKES = -1, -2, -3  # patterns that take the place of a texture's index

# One shape. Lengths are in pixels. `colour` is the logarithm of each band, to which are added
# `slope` · position and `contrast` · pattern. `frequency` is in texels or radians per pixel.
_LEAF = np.dtype(
    [
        *((name, "f4") for name in ("y", "x", "length", "width", "angle", "frequency", "offset")),
        *((name, "i4") for name in ("shape", "pattern")),
        ("slope", "f4", 2),
        ("colour", "f4", 4),
        ("contrast", "f4", 4),
    ]
)


def make_dead_leaves(side: int, rng: np.random.Generator) -> np.ndarray:
    """A random scene of side × side × (R, G, B, I) linear reflectances, mostly under 1."""
    saturation = rng.choice([0.15, 0.3, 0.5, 1.1], p=[0.3, 0.35, 0.23, 0.12])
    palette = np.array([_draw_material(saturation, rng) for _ in range(rng.integers(2, 12))])
    angle = rng.choice([0, rng.normal(0, 0.06), rng.uniform(0, np.pi)])
    count = int(_draw_log_uniform(3, 70, rng))
    sizes = np.r_[4 * side, np.sort(_draw_log_uniform(0.04 * side, 0.5 * side, rng, count))[::-1]]
    clusters = [_draw_cluster(side, size, rng.choice(palette), angle, rng) for size in sizes]
    leaves = np.concatenate(clusters)
    topmost = _find_topmost_leaves(leaves, side * _OVERSAMPLING)
    return _shade_leaves(leaves, topmost, make_textures())


def _draw_log_uniform(
    low: float, high: float, rng: np.random.Generator, count: int | None = None
) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def _draw_material(saturation: float, rng: np.random.Generator) -> np.ndarray:
    """The logarithm of a reflectance in R, G, B and I. Dark ones are often bright in I."""
    brightness = rng.uniform(-3.2, -0.3)
    warm, green = saturation * rng.laplace(0, [0.8, 0.35])
    visible = brightness + np.array([warm - green / 2, green, -warm - green / 2])
    visible -= max(visible.max(), 0)
    is_dyed = rng.random() < 0.35
    infrared = rng.uniform(-1.2, -0.2) if is_dyed else visible[:2].mean() + rng.normal(0.1, 0.3)
    return np.r_[np.maximum(visible, -5), infrared]


def _draw_cluster(
    side: int, size: float, material: np.ndarray, angle: float, rng: np.random.Generator
) -> np.ndarray:
    """Leaves within about `size` pixels of a random point. One larger than the scene fills it."""
    kinds = ("surface", "foliage", "twigs", "grid", "blocks")
    kind = "surface" if size > side else rng.choice(kinds, p=[0.4, 0.23, 0.12, 0.12, 0.13])
    if kind == "surface":
        leaves = np.zeros(1, _LEAF)
        leaves["length"], leaves["width"] = size, size * rng.uniform(0.3, 1)
        leaves["shape"] = _RECTANGLE if size > side else rng.choice(3, p=[0.3, 0.55, 0.15])
        leaves["angle"] = angle + np.pi / 2 * rng.integers(2) + rng.choice([0, 0, rng.normal()])
    elif kind == "grid":
        leaves = _draw_grid(size, angle + rng.choice([0, 0, rng.normal(0, 0.3)]), rng)
    else:
        leaves = _draw_scatter(kind, size, angle, rng)
    leaves["y"] += rng.uniform(0, side)
    leaves["x"] += rng.uniform(0, side)

    count, spread = len(leaves), rng.uniform(0, 0.25 if kind == "grid" else 1)
    tint = rng.normal(0, 0.1, 4) + [1, 1, 1, rng.uniform(0.4, 1)]  # shadows have their own colour
    leaves["colour"] = material + rng.normal(0, 0.4) + spread * rng.normal(0, 1, (count, 1)) * tint
    leaves["colour"] += (
        spread * rng.uniform(0, [0.15, 0.08, 0.2, 0.4]) * rng.normal(size=(count, 4))
    )
    leaves["slope"] = rng.normal(0, 0.3, (count, 2)) / np.minimum(leaves["length"], side)[:, None]
    _draw_pattern(leaves, kind == "surface", tint, rng)
    return leaves


def _draw_scatter(kind: str, size: float, angle: float, rng: np.random.Generator) -> np.ndarray:
    """Foliage, twigs or aligned blocks, with a power law of sizes."""
    smallest = _draw_log_uniform(0.6, 5, rng)
    count = int(min(rng.uniform(0.1, 1) * (size / smallest) ** 2, 4000)) + 1
    leaves = np.zeros(count if kind == "foliage" else int(count**0.6), _LEAF)
    count = len(leaves)
    leaves["y"], leaves["x"] = rng.normal(0, size / 2, (2, count))
    radii = np.minimum(smallest * rng.random(count) ** -0.4, size / 3)
    if kind == "twigs":
        leaves["length"], leaves["width"] = (
            radii * rng.uniform(4, 20),
            radii * rng.uniform(0.1, 0.4),
        )
    else:
        leaves["length"] = radii * _draw_log_uniform(
            1, 2.5 if kind == "foliage" else 10, rng, count
        )
        leaves["width"] = radii * rng.uniform(0.4, 1)
    if kind == "blocks":
        leaves["shape"], leaves["angle"] = _RECTANGLE, angle + np.pi / 2 * rng.integers(0, 2, count)
    else:
        leaves["shape"] = rng.choice([_ELLIPSE, _TRIANGLE])
        leaves["angle"] = rng.uniform(0, np.pi) + rng.normal(0, rng.choice([0.1, 0.4, 2]), count)
    return leaves


def _draw_grid(size: float, angle: float, rng: np.random.Generator) -> np.ndarray:
    """Equal rectangles in rows and columns, as windows, bricks and railings are."""
    pitches = _draw_log_uniform(2.3, 20, rng) * rng.permutation(
        np.r_[1, _draw_log_uniform(1, 12, rng)]
    )
    along, across = np.meshgrid(*(np.arange(-size, size, pitch) for pitch in pitches))
    leaves = np.zeros(along.size, _LEAF)
    positions = (along + 1j * across).ravel() * np.exp(1j * angle)
    leaves["y"], leaves["x"] = positions.imag, positions.real
    leaves["length"], leaves["width"] = pitches * rng.uniform(0.15, 0.47, 2)
    leaves["shape"], leaves["angle"] = _RECTANGLE, angle
    return leaves


def _draw_pattern(
    leaves: np.ndarray, is_surface: bool, tint: np.ndarray, rng: np.random.Generator
) -> None:
    """Give the leaves a texture or, on a single surface, sometimes text or a periodic pattern."""
    kind = rng.choice(["noise", "text", "periodic"], p=[0.75, 0.1, 0.15]) if is_surface else "noise"
    leaves["offset"] = rng.uniform(0, SIDE, len(leaves))
    if kind == "noise":
        leaves["pattern"] = rng.integers(NOISE_TEXTURES)
        contrast: np.ndarray | float = _draw_log_uniform(0.01, 0.8, rng)
        leaves["frequency"] = _draw_log_uniform(0.4, 2.5, rng)
    elif kind == "text":
        leaves["pattern"] = NOISE_TEXTURES + rng.integers(TEXT_PAGES)
        leaves["frequency"], contrast = _draw_log_uniform(0.6, 3.5, rng), rng.uniform(1, 3)
        leaves["colour"] = (leaves["colour"] - 0.6) / 3  # paper is light
    else:
        leaves["pattern"] = rng.choice([_GRATING, _RINGS, _SPOKES], p=[0.8, 0.1, 0.1])
        leaves["frequency"], contrast = rng.uniform(0.3, 2.9), _draw_log_uniform(0.1, 1.2, rng)
    if rng.random() < (0.08 if kind == "noise" else 0.3):  # a print, in inks that I may not see
        tint = np.r_[rng.choice([np.ones(3), rng.uniform(-0.5, 1.2, 3)]), rng.choice([0, 0, 1])]
    leaves["contrast"] = contrast * tint


@helper
def _find_topmost_leaves(leaves: np.ndarray, side: int) -> np.ndarray:
    """The index of the last leaf that covers each of side × side samples."""
    topmost = np.zeros((side, side), np.int32)
    for index in range(1, len(leaves)):
        leaf = leaves[index]
        cosine, sine = np.cos(leaf.angle), np.sin(leaf.angle)
        centre_y, centre_x = leaf.y * _OVERSAMPLING, leaf.x * _OVERSAMPLING
        length, width = leaf.length * _OVERSAMPLING, leaf.width * _OVERSAMPLING
        down, across = abs(sine) * length + abs(cosine) * width, abs(cosine) * length
        across += abs(sine) * width
        for y in range(max(int(centre_y - down), 0), min(int(centre_y + down) + 1, side)):
            for x in range(max(int(centre_x - across), 0), min(int(centre_x + across) + 1, side)):
                u = ((x - centre_x) * cosine + (y - centre_y) * sine) / length
                v = ((y - centre_y) * cosine - (x - centre_x) * sine) / width
                if leaf.shape == _ELLIPSE:
                    is_inside = u * u + v * v < 1
                else:
                    half_width = 1.0 if leaf.shape == _RECTANGLE else (1 - u) / 2
                    is_inside = abs(u) < 1 and abs(v) < half_width
                if is_inside:
                    topmost[y, x] = index
    return topmost


@helper
def _evaluate_pattern(
    pattern: int, u: float, v: float, offset: float, textures: np.ndarray
) -> float:
    """The pattern at (u, v), in texels for a texture and in radians for the periodic ones."""
    if pattern < 0:
        if pattern == _SPOKES:
            u = (8 + offset // 8) * np.arctan2(v, u)
        elif pattern == _RINGS:
            u = np.hypot(u, v)
        return min(max((1 + offset % 3) * np.sin(u + offset), -1.0), 1.0)
    u, v = u + offset, v + 7 * offset
    left, top = int(np.floor(u)), int(np.floor(v))
    upper, lower = textures[pattern, top % SIDE], textures[pattern, (top + 1) % SIDE]
    first, second, share = left % SIDE, (left + 1) % SIDE, u - left
    above = upper[first] + share * (upper[second] - upper[first])
    return above + (v - top) * (lower[first] + share * (lower[second] - lower[first]) - above)


@helper
def _shade_leaves(leaves: np.ndarray, topmost: np.ndarray, textures: np.ndarray) -> np.ndarray:
    """H × W × 4: the mean colour of each pixel's samples."""
    side = len(topmost) // _OVERSAMPLING
    out = np.zeros((side, side, 4), np.float32)
    cosines, sines = np.empty(len(leaves)), np.empty(len(leaves))
    for index in range(len(leaves)):
        cosines[index] = np.cos(leaves[index].angle) * leaves[index].frequency
        sines[index] = np.sin(leaves[index].angle) * leaves[index].frequency
    for y in range(len(topmost)):
        for x in range(len(topmost)):
            index = topmost[y, x]
            leaf, cosine, sine = leaves[index], cosines[index], sines[index]
            dy, dx = y / _OVERSAMPLING - leaf.y, x / _OVERSAMPLING - leaf.x
            u, v = dx * cosine + dy * sine, dy * cosine - dx * sine
            pattern = _evaluate_pattern(leaf.pattern, u, v, leaf.offset, textures)
            shade = leaf.slope[0] * dy + leaf.slope[1] * dx
            for band in range(4):
                logarithm = min(leaf.colour[band] + shade + leaf.contrast[band] * pattern, 0.5)
                out[y // _OVERSAMPLING, x // _OVERSAMPLING, band] += np.exp(np.float32(logarithm))
    return out / np.float32(_OVERSAMPLING**2)
