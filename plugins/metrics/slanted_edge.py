"""The edge-based spatial frequency response (e-SFR) of ISO 12233, on plain arrays."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

FREQUENCIES = np.linspace(0, 1, 257)  # cycles per pixel
_FINE = 4  # bins per pixel, as the standard has it
_LEAST_SIDE, _LEAST_REACH, _MOST_REACH = 32, 8, 128
# The window is flat over this share of the profile. Less narrows a soft edge's line spread and so
# reads high; more lets in the noise of the plateaus.
_FLAT = 0.5
# Rows' centres may scatter by this much about the fitted edge: pixels, plus a share of its rise.
# More accepts ragged edges, which read low; less refuses noisy ones.
_SCATTER, _SCATTER_PER_RISE = 0.5, 0.1
# The step over the scatter about its profile: below the first it is no edge, below the second the
# result is uncertain by several percent.
_LEAST_CONTRAST, _CLEAN_CONTRAST = 4.0, 25.0


class NoEdgeError(Exception):
    """Why there is nothing to measure, as a sentence."""


class Response(NamedTuple):
    """The MTF at FREQUENCIES, and what to bear in mind about it."""

    mtf: np.ndarray
    doubts: list[str]


def edge_response(plane: np.ndarray) -> Response:
    """Locate the edge, bin the pixels by their distance from it, differentiate and transform."""
    if min(plane.shape) < _LEAST_SIDE:
        raise NoEdgeError(f"It needs a region of {_LEAST_SIDE}×{_LEAST_SIDE} pixels.")
    if np.abs(plane[-4:] - plane[:4]).mean() > np.abs(plane[:, -4:] - plane[:, :4]).mean():
        plane = plane.T
    distance, scatter = _distances(plane)
    reach = int(min(-distance[:, 0].max(), distance[:, -1].min(), _MOST_REACH))
    if reach < _LEAST_REACH:
        raise NoEdgeError("No straight edge crosses the region clear of its sides.")
    near = np.abs(distance) < reach
    bins = ((distance[near] + reach) * _FINE).astype(int)
    counts = np.bincount(bins, minlength=2 * reach * _FINE)
    places, levels = (
        np.bincount(bins, values[near], len(counts)) / np.maximum(counts, 1)
        for values in (distance, plane)
    )
    # Samples seldom centre on their bin, so the profile is read off at the bins' true middles.
    middles = (np.arange(len(counts)) + 0.5) / _FINE - reach
    profile = np.interp(middles, places[counts > 0], levels[counts > 0])
    first, last = profile[: 2 * _FINE].mean(), profile[-2 * _FINE :].mean()
    noise = (plane[near] - np.interp(distance[near], middles, profile)).std()
    if abs(last - first) <= max(_LEAST_CONTRAST * noise, 0.3 * np.ptp(profile)):
        raise NoEdgeError("The region holds no single edge between two even areas.")
    rise = np.sum(np.abs((profile - first) / (last - first) - 0.5) < 0.4) / _FINE  # 10% to 90%
    if scatter > _SCATTER + _SCATTER_PER_RISE * rise:
        raise NoEdgeError("The edge is too ragged or too noisy to locate.")
    if not counts[np.abs(middles) < _LEAST_REACH].all():
        raise NoEdgeError("The edge is along an axis or a diagonal. Slant it by about 5°.")
    if rise > 0.75 * reach:
        raise NoEdgeError("The edge is too soft for this region. Give a wider one.")
    at = (middles[1:] + middles[:-1]) / 2
    taper = np.clip((np.abs(at) / reach - _FLAT) / (1 - _FLAT), 0, 1)
    spread = np.diff(profile) * np.cos(np.pi / 2 * taper) ** 2
    spectrum = np.abs(np.fft.rfft(spread, _FINE * (len(FREQUENCIES) - 1)))[: len(FREQUENCIES)]
    # The difference and the binning each blur by a quarter of a pixel.
    mtf = spectrum / spectrum[0] / np.sinc(FREQUENCIES / _FINE) ** 2
    doubts = []
    if abs(last - first) < _CLEAN_CONTRAST * noise:
        doubts.append("The edge is noisy, so it is uncertain by several percent.")
    if _is_clipped(plane, profile):
        doubts.append("The edge seems clipped, which makes it read high.")
    return Response(mtf, doubts)


def _distances(plane: np.ndarray) -> tuple[np.ndarray, float]:
    """Each pixel's distance from a nearly upright edge, and the rows' scatter about that edge."""
    rows, columns = np.arange(len(plane)), np.arange(plane.shape[1] - 1) + 0.5
    slopes = np.diff(ndimage.gaussian_filter1d(plane, 1.5, axis=1), axis=1)
    slopes *= np.sign(slopes.sum())
    if slopes.max() <= 1e-6 * np.abs(plane).max():
        raise NoEdgeError("The region holds no edge.")
    strong = np.maximum(slopes - 0.5 * slopes.max(1, keepdims=True), 0)
    centres = strong @ columns / (strong.sum(1) + 1e-300)
    half = 4 + 2 * np.median((strong > 0).sum(1))
    for _ in range(2):
        off = (columns - np.polyval(np.polyfit(rows, centres, 1), rows)[:, None]) / half
        weights = slopes * np.cos(np.pi / 2 * off.clip(-1, 1)) ** 2
        totals = weights.sum(1)
        if totals.min() <= 0:
            raise NoEdgeError("No straight edge crosses the region clear of its sides.")
        centres = weights @ columns / totals
    # A parabola follows the bow that a lens's distortion gives the edge.
    edge, slant = np.polyval(np.polyfit(rows, centres, 2), rows), np.polyfit(rows, centres, 1)[0]
    distance = (np.arange(plane.shape[1]) - edge[:, None]) / np.hypot(1, slant)
    return distance, float((centres - edge).std())


def _is_clipped(plane: np.ndarray, profile: np.ndarray) -> bool:
    """Whether a plateau is flat and is met at speed, where a blurred edge would ease into it."""
    slopes = np.abs(np.diff(profile))
    for level in (plane.min(), plane.max()):
        flat = np.abs(profile - level) <= 1e-6 * np.ptp(profile)
        arrivals = np.flatnonzero(flat[1:] != flat[:-1])
        if flat.mean() > 0.25 and len(arrivals):
            nearest = arrivals[np.abs(arrivals - len(flat) / 2).argmin()]
            if slopes[max(0, nearest - 2) : nearest + 3].max() > 0.3 * slopes.max():
                return True
    return False


def half_contrast(mtf: np.ndarray) -> float | None:
    """The frequency at which the MTF first falls to a half, if it does."""
    if not (below := np.flatnonzero(mtf < 0.5)).size:
        return None
    crossing = [below[0], below[0] - 1]
    return float(np.interp(0.5, mtf[crossing], FREQUENCIES[crossing]))
