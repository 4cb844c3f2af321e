"""Collaborative filtering in a 3-D transform (Dabov et al. 2007), optionally with a guide.

With a guide, each group first gets signed scales, one per octave, that predict its detail from the
guide's. Only what they leave unexplained is shrunk, so a useless guide changes next to nothing.
"""

import numpy as np
import scipy.fft
from numba import prange

from ..numerics.jit import helper, kernel
from ..numerics.matching import strips

SIDE = 8
THRESHOLD = 2.7  # noise deviations below which a coefficient is dropped
_OCTAVE_EDGES = (0.01, 0.2, 0.45)  # as shares of the highest frequency


def patch_transform() -> np.ndarray:
    """The 2-D DCT, as a matrix that multiplies flattened patches from the right."""
    line = scipy.fft.dct(np.eye(SIDE), norm="ortho")
    return np.kron(line, line).astype(np.float32)


def collaborative_filter(
    noisy: np.ndarray,
    corners: np.ndarray,
    spectrum: np.ndarray,
    variance: np.ndarray,
    pilot: np.ndarray | None = None,
    guide: np.ndarray | None = None,
    threshold: float = THRESHOLD,
) -> tuple[np.ndarray, np.ndarray]:
    """Hard-threshold bands × H × W or, given a `pilot`, Wiener-filter it; also the scale map.

    A coefficient's noise is `spectrum[band, coefficient]` times the local `variance`.
    """
    corners = np.ascontiguousarray(corners[:, :, : 1 << corners.shape[2].bit_length() - 1])
    radius = np.hypot(*np.divmod(np.arange(SIDE * SIDE), SIDE)) / SIDE
    edges = np.array([*_OCTAVE_EDGES, np.inf])
    octaves = ((radius >= edges[:-1, None]) & (radius < edges[1:, None])).astype(np.float32)
    window = np.outer(*[np.kaiser(SIDE, 2.0)] * 2).astype(np.float32)
    bases = (patch_transform(), window, octaves)
    pictures = (
        noisy,
        noisy[:0] if pilot is None else pilot,
        noisy[:0] if guide is None else guide[None],
    )
    noise = (np.ascontiguousarray(spectrum, np.float32), variance, np.float32(threshold**2))
    sums = np.zeros((len(noisy), 2, *variance.shape), np.float32)
    scales = np.zeros((len(noisy), *corners.shape[:2]), np.float32)
    for bounds in strips(corners, SIDE):
        _filter_strips(*pictures, *noise, *bases, corners, bounds, sums, scales)
    return sums[:, 0] / sums[:, 1], scales


@helper
def _butterflies(rows: np.ndarray, step: int) -> None:
    """One level of the Haar transform across a group, in place; it is its own inverse."""
    values, half = rows.ravel(), np.float32(np.sqrt(0.5))
    for k in range(0, len(rows), 2 * step):
        first, second = np.uint64(k * SIDE**2), np.uint64((k + step) * SIDE**2)
        for n in range(np.uint64(SIDE**2)):
            a, b = half * values[first + n], half * values[second + n]
            values[first + n], values[second + n] = a + b, a - b


@helper
def _analyse(
    plane: np.ndarray, group: np.ndarray, dct: np.ndarray, room: np.ndarray, out: np.ndarray
) -> None:
    source, target, run = plane.ravel(), room.ravel(), np.uint64(SIDE)
    at, stride = np.uint64(0), np.uint64(plane.shape[1])
    for k in range(len(group)):
        start = np.uint64(group[k, 0]) * stride + np.uint64(group[k, 1])
        for _ in range(SIDE):
            for n in range(run):
                target[at + n] = source[start + n]
            at, start = at + run, start + stride
    step = 1
    while step < len(group):
        _butterflies(room, step)
        step *= 2
    np.dot(room, dct, out)


@helper
def _synthesise(coefficients: np.ndarray, inverse_dct: np.ndarray, out: np.ndarray) -> None:
    np.dot(coefficients, inverse_dct, out)
    step = len(out) // 2
    while step:
        _butterflies(out, step)
        step //= 2


@helper
def _predict(
    seen: np.ndarray, guide: np.ndarray, noise: np.ndarray, octaves: np.ndarray, out: np.ndarray
) -> float:
    """Each coefficient's scale, by least squares over its octave; returns the overall scale."""
    count, size = seen.shape
    products, energies = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for k in range(count):
        for n in range(size):
            products[n] += seen[k, n] * guide[k, n]
            energies[n] += guide[k, n] * guide[k, n]
    out[:] = 0
    total = weight = np.float32(0)
    for octave in range(len(octaves)):
        product, energy = np.float32(0), np.float32(1e-30)
        for n in range(size):
            share = octaves[octave, n] / noise[n]
            product += share * products[n]
            energy += share * energies[n]
        # Matched patches overlap, so chance alone explains several units of noise.
        explained = product * product / energy
        scale = product / energy * np.float32(max(0, 1 - 6 / (float(explained) + 1e-30)))
        for n in range(size):
            out[n] += octaves[octave, n] * scale
        total, weight = total + scale * energy, weight + energy
    return float(total / weight)


@helper
def _shrink(
    seen: np.ndarray,
    pilot: np.ndarray,
    guide: np.ndarray,
    scales: np.ndarray,
    noise: np.ndarray,
    threshold: float,
    has_pilot: bool,
) -> float:
    """Filter `seen` in place; returns the variance of the noise that was let through."""
    kept, mean, one = np.float32(0), seen[0, 0], np.float32(1)
    for k in range(len(seen)):
        for n in range(seen.shape[1]):
            predicted = scales[n] * guide[k, n]
            rest = seen[k, n] - predicted
            if has_pilot:
                power = (pilot[k, n] - predicted) ** 2
                gain = power / (power + noise[n])
            else:
                gain = one if rest * rest > threshold * noise[n] else np.float32(0)
            seen[k, n] = predicted + gain * rest
            kept += gain * gain * noise[n]
    seen[0, 0] = mean
    return float(max(kept, noise[0]))


@helper
def _accumulate(
    patches: np.ndarray, group: np.ndarray, window: np.ndarray, weight: float, sums: np.ndarray
) -> None:
    total, weights = sums[0].ravel(), sums[1].ravel()
    source, taper = patches.ravel(), window.ravel()
    at, stride, run = np.uint64(0), np.uint64(sums.shape[2]), np.uint64(SIDE)
    for k in range(len(group)):
        start = np.uint64(group[k, 0]) * stride + np.uint64(group[k, 1])
        for row in range(run):
            for n in range(run):
                share = weight * taper[row * run + n]
                total[start + n] += share * source[at + n]
                weights[start + n] += share
            at, start = at + run, start + stride


@helper
def _filter_row(
    noisy: np.ndarray,
    pilot: np.ndarray,
    guide: np.ndarray,
    spectrum: np.ndarray,
    variance: np.ndarray,
    threshold: float,
    dct: np.ndarray,
    window: np.ndarray,
    octaves: np.ndarray,
    groups: np.ndarray,
    sums: np.ndarray,
    scale_map: np.ndarray,
) -> None:
    count, size = groups.shape[1], SIDE**2
    blocks = np.zeros((4, count, size), np.float32)
    seen, guess, helping, room = blocks[0], blocks[1], blocks[2], blocks[3]
    noise, scales = np.empty(size, np.float32), np.zeros(size, np.float32)
    for index in range(len(groups)):
        group, level = groups[index], np.float32(0)
        for k in range(count):
            level += variance[group[k, 0] + SIDE // 2, group[k, 1] + SIDE // 2] / np.float32(count)
        if guide.size:
            _analyse(guide[0], group, dct, room, helping)
        for band in range(len(noisy)):
            for n in range(size):
                noise[n] = level * spectrum[band, n]
            _analyse(noisy[band], group, dct, room, seen)
            if pilot.size:
                _analyse(pilot[band], group, dct, room, guess)
            if guide.size:
                scale_map[band, index] = _predict(seen, helping, noise, octaves, scales)
            kept = _shrink(seen, guess, helping, scales, noise, threshold, pilot.size > 0)
            _synthesise(seen, dct.T, room)
            _accumulate(room, group, window, np.float32(1) / kept, sums[band])


@kernel
def _filter_strips(
    noisy: np.ndarray,
    pilot: np.ndarray,
    guide: np.ndarray,
    spectrum: np.ndarray,
    variance: np.ndarray,
    threshold: float,
    dct: np.ndarray,
    window: np.ndarray,
    octaves: np.ndarray,
    corners: np.ndarray,
    bounds: np.ndarray,
    sums: np.ndarray,
    scales: np.ndarray,
) -> None:
    for strip in prange(len(bounds)):
        for row in range(bounds[strip, 0], bounds[strip, 1]):
            _filter_row(
                noisy, pilot, guide, spectrum, variance, threshold, dct, window, octaves,
                corners[row], sums, scales[:, row],
            )  # fmt: skip
