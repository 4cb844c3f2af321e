"""Align one frame of a burst to the reference frame, in position and in brightness.

Both frames are interpolated to one smooth plane for each filter. `registration.hierarchical_flow`
finds the motion between their grey pictures, the exposure ratio is measured on the aligned planes,
`flicker` finds what that leaves in each row, and `robustness` then weighs each pixel by how well it
agrees.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from isp import Mosaic

from ..numerics.block_means import average_2x2_blocks, average_whole_blocks, compute_filter_shares
from ..numerics.noise.model import NoiseModel
from ..numerics.resample import upsample_bilinear
from ..registration.hierarchical_flow import estimate_motion_and_flow
from ..registration.warping import warp
from ..restore.demosaic_sequential import interpolate_filters
from .flicker import estimate_flicker, get_readout_axis, remove_flicker
from .robustness import (
    NARROW_SIGMA,
    average_filters,
    compute_aliasing_variance,
    compute_robustness,
    estimate_blur_error,
)

# All were chosen by trial; no script refits them.
# The planes are interpolated with Gaussians this many times as wide as `interpolate`'s default, so
# that the CFA's aliasing is not taken for motion.
_INTERPOLATION_WIDTH = 1.7
_BLOCK = 8  # half-size pixels along a side of the blocks whose mean brightness is compared
# The alignment uses the stated exposure ratio if the frames' histograms agree with it within this
# factor, and otherwise the histograms' ratio.
_HISTOGRAM_TOLERANCE = 1.3
# The measured exposure ratio counts as far as it is this many standard errors from the stated one.
_STANDARD_ERRORS = 3.0
_BLACK_EXPOSURE = 2.0**-10  # the ratio given to a frame with no light, so that it gets no weight
# Two blocks agree within this many standard deviations of their noise, plus this fraction of their
# level.
_BLOCK_DEVIATIONS, _BLOCK_FRACTION = 2.5, 0.05
# A frame's weight rises from 0 to 1 as its `Alignment.agreement` goes from the first of these to
# the second. Below that, what agrees does so by chance.
UNALIGNED, ALIGNED = 0.25, 0.45
# Between these exposure ratios, a frame goes from being one of a burst to one of a bracket.
BRACKET_RATIOS = (1.5, 3.0)
_GREY_NOISE = 0.04  # the variance of two stabilised grey pictures' difference, as blocks see it
# Flicker's bands bias the motion, and that biases the bands, so they are measured this often.
_FLICKER_PASSES = 2


@dataclass(frozen=True, eq=False)
class Alignment:
    """How one frame maps onto the H × W reference, and the weights of its samples.

    flow: 2 × H × W, the (dy, dx) in pixels at which the frame shows each pixel of the reference.
    motion: 2 × 6, the flow's global part, as in `hierarchical_flow`.
    exposure: The frame's brightness over the reference's.
    robustness: H × W, from 0 where the scene has changed to 1 where the frames agree.
    inverse_variance: H × W, of the frame's noise and error, where the reference's noise has 1.
    agreement: The mean robustness where the frames overlap, or the share of their blocks that are
        equally bright if that is less.
    coverage: The mean robustness over the whole reference, counting 0 outside the overlap.
    """

    flow: np.ndarray
    motion: np.ndarray
    exposure: float
    robustness: np.ndarray
    inverse_variance: np.ndarray
    agreement: float
    coverage: float


class _Match(NamedTuple):
    """A frame's `flow`, `motion` and `exposure`, as in `Alignment`, and what it is compared by.

    `reference` and `aligned` are filters × h × w at half size, equally exposed. The h × w `overlap`
    is 1 where the frame covers the reference, and `usable` where neither is near clipping too.
    """

    flow: np.ndarray
    motion: np.ndarray
    exposure: float
    reference: np.ndarray
    aligned: np.ndarray
    overlap: np.ndarray
    usable: np.ndarray


class BurstAligner:
    """Aligns frames to a reference `mosaic`. They must have had the same shading gain as it."""

    def __init__(self, mosaic: Mosaic, noise: NoiseModel) -> None:
        self.mosaic, self.noise = mosaic, noise
        self.shares = compute_filter_shares(mosaic.tile).astype(np.float32)
        self.gain = 1.0 if mosaic.gain is None else average_2x2_blocks(mosaic.gain)
        self.planes = self._interpolate_filters(mosaic.values)
        self.quantiles = compute_quantiles(mosaic)
        self.aliasing = compute_aliasing_variance(_halve_planes(self.planes), self.shares)

    def align(
        self, frame: Mosaic, noise: NoiseModel, stated: float, tolerance: float
    ) -> tuple[Mosaic, Alignment]:
        """The frame, scaled to the reference's flicker, and its alignment.

        `noise` is the frame's, and `stated` its exposure time × gain over the reference's.
        `tolerance` multiplies the noise's standard deviation in the tests of agreement.
        """
        match = self._match(frame, noise, stated)
        for _ in range(_FLICKER_PASSES):
            log_gains = self._estimate_flicker(match)
            if not log_gains.any():
                break
            frame = remove_flicker(frame, log_gains, match.flow)
            match = self._match(frame, noise, stated)
        return frame, self._weigh(match, noise, tolerance)

    def _match(self, frame: Mosaic, noise: NoiseModel, stated: float) -> _Match:
        rough = self._estimate_rough_exposure(frame, stated)
        fixed, moving = self._equalise(frame, rough)
        combined = NoiseModel(
            self.noise.shot + noise.shot / rough, self.noise.read + noise.read / rough**2
        )
        greys = (self._make_grey(planes) for planes in (fixed, moving))
        target, source = (_stabilise_variance(grey, combined) for grey in greys)
        longer, shorter = np.interp((rough, 1 / rough), BRACKET_RATIOS, (0, 1)).tolist()
        # A longer frame outweighs the reference, so a motion fitted to the reference's noise would
        # displace the result. A shorter one replaces it where it is clipped and any shift fits.
        motion, flow = estimate_motion_and_flow(target, source, longer, shorter * _GREY_NOISE)
        overlap = _find_overlap(flow)
        # From here on, planes have half the size.
        reference, aligned = _halve_planes(fixed), _halve_planes(warp(moving, flow))
        ceiling = min(self.mosaic.saturation, frame.saturation / rough)
        usable = overlap * (np.maximum(reference, aligned).max(0) < 0.8 * ceiling * self.gain)
        ratio, standard_error = self._measure_ratio(reference, aligned, usable)
        if (
            np.isinf(standard_error)
            and (usable < overlap).any()
            and abs(np.log2(rough / stated)) > 1
        ):
            standard_error = 0.0  # too much is clipped to measure, but the histograms are clear
        departure = np.log(rough * ratio / stated)
        departure *= 1 - min(_STANDARD_ERRORS * standard_error / max(abs(departure), 1e-9), 1) ** 2
        exposure = float(stated * np.exp(departure))
        if frame.clipped.any() or self.mosaic.clipped.any():  # the clipping levels have moved
            fixed, moving = self._equalise(frame, exposure)
            reference, aligned = _halve_planes(fixed), _halve_planes(warp(moving, flow))
        else:
            aligned *= np.float32(rough / exposure)
        return _Match(flow, motion, exposure, reference, aligned, overlap, usable)

    def _estimate_flicker(self, match: _Match) -> np.ndarray:
        planes = match.reference, match.aligned, match.usable
        if get_readout_axis(self.mosaic):
            planes = match.reference.swapaxes(1, 2), match.aligned.swapaxes(1, 2), match.usable.T
        return estimate_flicker(*planes, self.shares)

    def _weigh(self, match: _Match, noise: NoiseModel, tolerance: float) -> Alignment:
        flow, motion, exposure, reference, aligned, overlap, usable = match
        level = ndimage.gaussian_filter(self._make_grey(reference), NARROW_SIGMA)
        reference_noise = self.noise.variance(level, self.gain)
        frame_noise = noise.variance(level * exposure, self.gain) / np.float32(exposure**2)
        total_noise = reference_noise + frame_noise
        robustness, error = compute_robustness(
            (aligned - reference) * overlap,
            total_noise * np.float32(tolerance**2),
            self.aliasing,
            self.shares,
        )
        # If the reference is the noisier frame, most of the apparent error is its own noise.
        error *= np.minimum(2 * frame_noise / total_noise, 1)
        if longer := float(np.interp(exposure, BRACKET_RATIOS, (0, 1))):
            greys = self._make_grey(aligned), self._make_grey(reference)
            trust = ndimage.minimum_filter(usable, 3) / (total_noise + self.aliasing)
            error += longer * estimate_blur_error(*greys, flow[:, ::2, ::2], trust)
        coverage = float((robustness * overlap).mean(dtype=float))
        agreement = min(
            coverage / max(float(overlap.mean(dtype=float)), 1e-9),
            self._measure_block_agreement(reference, aligned, overlap, total_noise, tolerance),
        )
        robustness, inverse_variance = (
            upsample_bilinear(plane, *flow.shape[1:], 2.0)
            for plane in (robustness, reference_noise / (frame_noise + error))
        )
        return Alignment(flow, motion, exposure, robustness, inverse_variance, agreement, coverage)

    def _interpolate_filters(self, values: np.ndarray) -> np.ndarray:
        """Filters × H × W, from H × W samples on the reference's CFA."""
        planes = interpolate_filters(self.mosaic, values=values, spread=_INTERPOLATION_WIDTH)
        return np.ascontiguousarray(np.moveaxis(planes, 2, 0))

    def _make_grey(self, planes: np.ndarray) -> np.ndarray:
        return average_filters(planes, self.shares)

    def _equalise(self, frame: Mosaic, exposure: float) -> tuple[np.ndarray, np.ndarray]:
        """The reference's and the frame's planes, in the former's units and clipped alike."""
        values, planes = frame.values / np.float32(exposure), self.planes
        if self.mosaic.clipped.any():
            values = np.minimum(values, self.mosaic.ceiling)
        if frame.clipped.any():
            ceiling = frame.ceiling / np.float32(exposure)
            if (ceiling < self.mosaic.values).any():
                planes = self._interpolate_filters(np.minimum(self.mosaic.values, ceiling))
        return planes, self._interpolate_filters(values)

    def _estimate_rough_exposure(self, frame: Mosaic, stated: float) -> float:
        """The exposure ratio before alignment: the stated one, unless the histograms deny it."""
        quantiles, floor = compute_quantiles(frame), np.sqrt(self.noise.read)
        lit = (quantiles > floor) & (self.quantiles > floor)
        ratio = float(np.median(quantiles[lit] / self.quantiles[lit])) if lit.any() else stated
        return stated if 1 / _HISTOGRAM_TOLERANCE < ratio / stated < _HISTOGRAM_TOLERANCE else ratio

    def _measure_ratio(
        self, reference: np.ndarray, aligned: np.ndarray, usable: np.ndarray
    ) -> tuple[float, float]:
        """The brightness of `aligned` over `reference`, and that ratio's relative standard error.

        Both are filters × h × w. Outliers, and blocks that are not all `usable`, are ignored.
        """
        usable = _average_blocks(usable) == 1
        x, y = (
            _average_blocks(self._make_grey(planes))[usable].astype(float)
            for planes in (reference, aligned)
        )
        if len(x) < 8 or x.sum() <= 0:
            return 1.0, np.inf
        ratio, deviation = np.median(y[x > 0] / x[x > 0]), np.sqrt(self.noise.variance(x))
        for _ in range(2):
            errors = (y - ratio * x) / deviation
            inliers = np.abs(errors) <= 4 * np.median(np.abs(errors))
            ratio = y[inliers].sum() / max(x[inliers].sum(), 1e-20)
        if x[inliers].sum() <= 0:
            return 1.0, np.inf
        error = np.linalg.norm((y - ratio * x)[inliers]) / x[inliers].sum()
        if ratio <= _STANDARD_ERRORS * error:
            # The frame shows no light. That is a fault only if the reference clearly shows some.
            return (_BLACK_EXPOSURE, 0.0) if 2 * _STANDARD_ERRORS * error < 1 else (1.0, np.inf)
        return float(ratio), float(error / ratio)

    def _measure_block_agreement(
        self,
        reference: np.ndarray,
        aligned: np.ndarray,
        overlap: np.ndarray,
        noise: np.ndarray,
        tolerance: float,
    ) -> float:
        """The share of blocks that are equally bright, given the h × w variance `noise`.

        This detects another scene even in light so dim that single pixels agree within their noise.
        """
        inside = _average_blocks(overlap) == 1
        planes = self._make_grey(reference), self._make_grey(aligned), noise
        x, y, variance = (_average_blocks(plane)[inside] for plane in planes)
        limit = _BLOCK_DEVIATIONS * np.sqrt(variance) / (2 * _BLOCK) + _BLOCK_FRACTION * abs(x)
        return float(np.mean(np.abs(y - x) <= tolerance * limit)) if inside.any() else 1.0


def compute_quantiles(mosaic: Mosaic) -> np.ndarray:
    """39 quantiles of the means of blocks of 2×2 tiles; NaN where those hold clipped samples."""
    marked = np.where(mosaic.clipped, np.float32("inf"), mosaic.values)
    blocks = np.sort(_average_blocks(marked, 2 * max(mosaic.tile.shape)), None)
    quantiles = blocks[np.arange(1, 40) * len(blocks) // 40]
    return np.where(np.isfinite(quantiles), quantiles, np.nan)


def _stabilise_variance(grey: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """The generalised Anscombe transform, continued as a straight line below black."""
    floor = np.float32(np.sqrt(noise.read + noise.shot**2))
    return 2 * grey / (np.sqrt(np.float32(noise.shot) * np.maximum(grey, 0) + floor**2) + floor)


def _find_overlap(flow: np.ndarray) -> np.ndarray:
    """A half-size mask: 1 where the full-size flow stays within the frame, and 0 elsewhere."""
    _, height, width = flow.shape
    rows, columns = np.ogrid[:height:2, :width:2]
    down, across = rows + flow[0, ::2, ::2], columns + flow[1, ::2, ::2]
    inside = (down > -1) & (down < height - 0.5) & (across > -1) & (across < width - 0.5)
    return inside.astype(np.float32)


def _halve_planes(planes: np.ndarray) -> np.ndarray:
    return np.stack([average_2x2_blocks(plane) for plane in planes])


def _average_blocks(plane: np.ndarray, side: int = _BLOCK) -> np.ndarray:
    """The means of whole blocks. A plane that is smaller than a block counts as one."""
    return average_whole_blocks(plane, min(side, len(plane)), min(side, plane.shape[1]))
