"""Sum a burst's samples on the reference frame's grid, into one full plane for each filter."""

from dataclasses import replace

import numpy as np
from numba import prange
from scipy import ndimage

from isp import Image, Mosaic, value_type

from ..numerics.compiler.jit import kernel, row_index
from ..numerics.noise.model import NoiseModel
from .alignment import BRACKET_RATIOS, Alignment

# All were chosen by trial; no script refits them.
# σ of the Gaussian that resamples each filter's plane onto the reference's CFA, as a fraction of
# the spacing of that filter's samples.
_MOSAIC_SIGMA = 0.3
# A shorter exposure replaces a clipped sample of the reference where its robustness exceeds this.
_RECOVERY_ROBUSTNESS = 0.25
# In a bracket, a filter's weight is multiplied by this power of its ratio to the pixel's greatest.
# Hand shake puts the frames' samples on different filters. At their plain inverse variance, those
# of a much shorter frame are still fitted closely, and their noise and their sharper edges show
# as hatching in the pattern of the CFA.
_BRACKET_POWER = 0.5


@value_type
class MergedSamples:
    """What a burst measured through each filter at each pixel.

    means: Filters × H × W, the weighted mean of the samples, in the reference frame's units.
    weights: Filters × H × W, the inverse variance of `means`, where a typical sample of the merged
        mosaic has 1. It is 0 where no sample of that filter fell. In a bracket, a filter that
        is much noisier than the pixel's best has less weight than that.
    offsets: 3 × filters × H × W, the mean dy, dx and dy² + dx² of the samples from the pixel's
        centre, in pixels.
    gain: H × W, the lens-shading gain that the samples have had, if any.
    frames: How many frames were merged.
    """

    means: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    gain: np.ndarray | None
    frames: int

    def preview(self) -> Image:
        """The total weight at each pixel: white where the most frames were merged."""
        total = self.weights.sum(0)
        return Image(total / max(float(total.max()), 1e-20), encoding="display")


class Accumulator:
    """Running sums, whose size does not depend on the number of frames.

    `sums` is 5 × filters × H × W: Σ w, Σ w·value, Σ w·dy, Σ w·dx and Σ w·(dy² + dx²).
    """

    def __init__(self, reference: Mosaic) -> None:
        self.reference, shape = reference, reference.values.shape
        self.sums = np.zeros((5, len(reference.sensor.filters), *shape), np.float32)
        # The samples that are clipped in every frame so far, and each one's highest clipping level.
        self.clipped, self.ceiling = reference.clipped.copy(), reference.ceiling.copy()
        self.frames, ones = 0, np.ones(shape, np.float32)
        self.exposures: list[float] = []
        no_flow = np.zeros((2, *shape), np.float32)
        self.add(reference, Alignment(no_flow, np.zeros((2, 6)), 1.0, ones, ones, 1.0, 1.0))

    def add(self, frame: Mosaic, alignment: Alignment) -> None:
        scale = np.float32(1 / alignment.exposure)
        weights = alignment.robustness * alignment.inverse_variance
        _add_samples(
            frame.values, frame.clipped, frame.tile, alignment.flow, weights, scale, self.sums
        )
        self.frames += 1
        self.exposures.append(alignment.exposure)
        if self.clipped.any():
            self._recover_highlights(frame, alignment)

    def _recover_highlights(self, frame: Mosaic, alignment: Alignment) -> None:
        """Update `clipped` and `ceiling` from a shorter exposure's nearest same-filter sample."""
        if frame.saturation / alignment.exposure < 1.1 * self.reference.saturation:
            return
        y, x = np.nonzero(self.clipped & (alignment.robustness > _RECOVERY_ROBUSTNESS))
        (height, width), tile = frame.values.shape, frame.tile
        rows, columns = np.rint(np.array([y, x]) + alignment.flow[:, y, x]).astype(int)
        channel = tile[y % tile.shape[0], x % tile.shape[1]]
        steps = _find_nearest_samples(tile)[channel, rows % tile.shape[0], columns % tile.shape[1]]
        rows, columns = rows + steps[:, 0], columns + steps[:, 1]
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        here, there = (y[inside], x[inside]), (rows[inside], columns[inside])
        self.clipped[here] = frame.clipped[there]
        ceiling = frame.ceiling[there] / alignment.exposure
        self.ceiling[here] = np.maximum(self.ceiling[here], ceiling)

    def count_effective_frames(self) -> float:
        """The reference's noise variance over that of the merge, at the median pixel."""
        total = self.sums[0].sum(0)
        return max(float(np.median(total[total > 0])), 1.0) if total.any() else 1.0

    def finish(self, noise: NoiseModel) -> tuple[Mosaic, MergedSamples]:
        """The merged mosaic and samples, given the reference's noise. This overwrites the sums."""
        count, mosaic = self.count_effective_frames(), self.reference
        if self.frames > 1:
            mosaic = self._build_mosaic(NoiseModel(noise.shot / count, noise.read / count))
        weights = self.sums[0]
        for sums in self.sums[1:]:
            np.divide(sums, weights, out=sums, where=weights > 0)
        weights /= np.float32(count)
        spread = max(self.exposures) / min(self.exposures)
        if power := np.float32(np.interp(spread, BRACKET_RATIOS, (0, _BRACKET_POWER))):
            greatest = np.maximum(weights.max(0), 1e-20)
            for plane in weights:
                plane *= (plane / greatest) ** power
        gain = self.reference.gain
        return mosaic, MergedSamples(self.sums[1], weights, self.sums[2:], gain, self.frames)

    def _build_mosaic(self, noise: NoiseModel) -> Mosaic:
        """Resample each filter's sums onto the reference's CFA, by normalised convolution."""
        reference, filters = self.reference, self.reference.filter_map
        values = reference.values.copy()
        for index, count in enumerate(np.bincount(reference.tile.ravel())):
            width = _MOSAIC_SIGMA * np.sqrt(reference.tile.size / count)
            weight, total = ndimage.gaussian_filter(self.sums[:2, index], width, axes=(1, 2))
            np.divide(total, weight, out=values, where=(filters == index) & (weight > 1e-12))
        # A mosaic clips at gain × saturation, so a raised clipping level is stated as a gain.
        gain = self.ceiling / np.float32(reference.saturation)
        assert reference.sensor.noise is not None
        electrons = {"full_well": 1 / noise.shot, "read_noise": noise.read**0.5 / noise.shot}
        merged = reference.sensor.noise.model_copy(update=electrons)
        return replace(
            reference,
            values=np.where(self.clipped, gain * np.float32(reference.saturation), values),
            clipped=self.clipped,
            gain=reference.gain if np.array_equal(self.ceiling, reference.ceiling) else gain,
            sensor=reference.sensor.updated("estimated", noise=merged),
        )


def _find_nearest_samples(tile: np.ndarray) -> np.ndarray:
    """[filter, y, x]: the (dy, dx) from a place in the tile to that filter's nearest sample."""
    centre = tuple(slice(side, 2 * side) for side in tile.shape)
    around, places = np.tile(tile, (3, 3)), np.indices(tile.shape).T + tile.shape
    nearest = (
        ndimage.distance_transform_edt(around != index, None, False, True)[:, *centre].T
        for index in range(tile.max() + 1)
    )
    return np.stack([(found - places).swapaxes(0, 1) for found in nearest])


@kernel
def _add_samples(
    values: np.ndarray,
    clipped: np.ndarray,
    tile: np.ndarray,
    flow: np.ndarray,
    weights: np.ndarray,
    scale: float,
    sums: np.ndarray,
) -> None:
    """Add the frame's nearest sample to each pixel, in the plane of that sample's filter.

    Nothing is interpolated, so the noise stays white and the detail sharp. `values` and `clipped`
    are the frame's H × W, `flow` and `weights` are on the reference's grid, and `scale` converts
    the values to the reference's exposure.
    """
    height, width = values.shape
    for index in prange(height):
        y = row_index(index)
        for x in range(width):
            down, across = np.rint(flow[0, y, x]), np.rint(flow[1, y, x])
            if not (abs(down) < height and abs(across) < width):  # NaN too is no index
                continue
            row, column = y + int(down), x + int(across)
            if 0 <= row < height and 0 <= column < width and not clipped[row, column]:
                channel, weight = tile[row % tile.shape[0], column % tile.shape[1]], weights[y, x]
                dy, dx = down - flow[0, y, x], across - flow[1, y, x]
                sums[0, channel, y, x] += weight
                sums[1, channel, y, x] += weight * scale * values[row, column]
                sums[2, channel, y, x] += weight * dy
                sums[3, channel, y, x] += weight * dx
                sums[4, channel, y, x] += weight * (dy * dy + dx * dx)
