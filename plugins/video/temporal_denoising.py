"""Motion-compensated temporal noise reduction (3DNR), as a recursive filter."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from isp import Image, IspError, Mosaic, Positive, stage, value_type
from isp.support.auto_parameters import record_used

from ..numerics.block_means import compute_filter_shares
from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.noise.model import NoiseModel, get_noise_model
from ..registration.block_motion import build_padded_pyramid, estimate_block_motion, pad_shape
from .cell_grid import CELL
from .statistics import FrameStatistics
from .temporal_kernels import WINDOW_PIXELS, compute_half_luma, filter_frame, warp_picture

# All were chosen by trial; no script refits them.
# Two tests detect a change of the scene: a coarse one of the filters' local mean differences, and a
# fine one of the luma's squared difference. With d in noise variances, each has a (limit, slope)
# and adds slope · max(d − limit, 0)² to the Kalman filter's process noise Q.
_COARSE_TEST = (2.0, 0.1)
_FINE_TEST = (2.0, 0.1)
# The fine test's noise is the luma variance of a pair of restored pixels, over a raw sample's. It
# is measured as this quantile over the cells.
_FINE_QUANTILE = 0.35
_FINE_NOISE = (0.01, 0.7)  # its bounds, so that a change of the whole frame does not pass for noise
_MOST_LIGHT_CHANGE = 4.0  # the largest factor between two frames that is compensated


@value_type
class BlockMotion:
    """`flow` is rows × columns × (dy, dx), from each 16×16 block to its place in the frame before.

    It is in pixels of the half-size luma, so the motion in the frame's pixels is twice as large.
    """

    flow: np.ndarray


@value_type
class TemporalState:
    """What the recursive filter remembers of its last result.

    picture: H × W × 4, padded to whole cells of 4×4 pixels.
    pyramid: Its luma from half size downwards, for motion estimation.
    variance: Its noise variance in each cell, where that of a single frame is 1.
    fine_noise: The noise level of the fine test, as last measured.
    before_cut: At a cut, the state before it.
    """

    picture: np.ndarray
    pyramid: tuple[np.ndarray, ...]
    variance: np.ndarray
    fine_noise: float
    before_cut: "TemporalState | None" = None


class TemporalOutputs(NamedTuple):
    image: Image
    motion: BlockMotion
    state: TemporalState


@stage
def denoise_temporal(
    image: Image,
    mosaic: Mosaic,
    survey: FrameStatistics | None = None,
    state: TemporalState | None = None,
    *,
    frames: Annotated[float, Field(ge=1, le=1000)] = 12.0,
    strength: Positive = 1.0,
) -> TemporalOutputs:
    """Motion-compensated temporal denoising: a recursive (Kalman) filter along block motion.

    The last result is warped onto this frame and scaled to its brightness, giving the prediction p.
    The new result is p + k·(image − p), with k = (P + Q) / (P + Q + 1). P is the variance of p,
    where one frame's is 1. Q is the change of the scene: how far the local difference exceeds the
    noise of `mosaic`, from which `image` was restored. So what cannot be tracked is taken from the
    new frame alone, and leaves no ghost. Motion is measured to a fraction of a pixel in blocks of
    16×16. At a cut in `survey`, the filter starts afresh.

    frames [count]: The most frames that are averaged: k is at least 1 / this. Higher removes more
        noise from what stays in view; 1 changes nothing.
    strength [ratio]: The noise's standard deviation, as a multiple of the noise model's. Higher
        takes more change for noise, and may leave trails.
    """
    (height, width, count), mixing = image.values.shape, mosaic.sensor.mixing
    if image.values.shape != (*mosaic.values.shape, mixing.shape[1]) or image.encoding != "linear":
        raise IspError(
            "denoise_temporal: `image` must be linear, with the size and the bands of `mosaic`. "
            "Connect it to the stage that restores that mosaic."
        )
    new, mixing = _pad_to_cells(image.values), np.pad(mixing, [(0, 0), (0, 4 - count)])
    shares = compute_filter_shares(mosaic.tile)
    # Luma is the mean of the raw samples, which is the mix of bands with the least noise.
    luma = as_read_only(np.tile(shares @ mixing, 2))
    compute_half_luma(new, luma, plane := _allocate_luma(new))
    pyramid, cells = build_padded_pyramid(plane), (len(new) // CELL, new.shape[1] // CELL)
    before_cut = None
    if survey is not None:
        before_cut, state = survey.keep_if_cut(state), survey.choose_state(state)
    if state is None or state.picture.shape != new.shape:
        still = BlockMotion(np.zeros((*(-(-side // 4) for side in cells), 2), np.float32))
        state = TemporalState(new, pyramid, np.ones(cells, np.float32), _FINE_NOISE[1], before_cut)
        return TemporalOutputs(image, still, state)

    model = get_noise_model(mosaic)
    flow, means = estimate_block_motion(pyramid, state.pyramid, model.shot / 4, model.read / 4)
    noise = strength**2 * model.shot, strength**2 * model.read
    gain = _estimate_light_change(means, model)
    parameters = gain, *noise, state.fine_noise, 1 / frames, *_COARSE_TEST, *_FINE_TEST
    tests = mixing * np.sqrt(WINDOW_PIXELS * shares / len(shares))[:, None]
    shading = np.zeros((0, 0)) if mosaic.gain is None else mosaic.gain[::CELL, ::CELL]
    inputs = new, pyramid[0], shading, state.picture, state.variance, flow, luma, tests, parameters
    out, plane = pooled_empty(new.shape), _allocate_luma(new)
    variance, fine = pooled_empty(cells), pooled_empty(cells)
    filter_frame(*map(as_read_only, inputs), out, plane, variance, fine)
    fine_noise = np.clip(_select_quantile(fine[::5, ::5], _FINE_QUANTILE), *_FINE_NOISE)
    record_used(frames_averaged=1 / float(variance[::5, ::5].mean()))
    return TemporalOutputs(
        replace(image, values=out[:height, :width, :count], noise=None),
        BlockMotion(flow),
        TemporalState(out, build_padded_pyramid(plane), variance, float(fine_noise)),
    )


def warp_by_blocks(values: np.ndarray, motion: BlockMotion, share: float) -> np.ndarray:
    """H × W × bands, with each block taken from `share` of the way along its vector."""
    (height, width, count), picture = values.shape, as_read_only(_pad_to_cells(values))
    if motion.flow.shape[:2] != tuple(-(-side // (4 * CELL)) for side in picture.shape[:2]):
        raise IspError("`motion` is of frames of another size. Connect it to their own stream.")
    warp_picture(picture, as_read_only(share * motion.flow), out := pooled_empty(picture.shape))
    return out[:height, :width, :count]


def _pad_to_cells(values: np.ndarray) -> np.ndarray:
    """Pad H × W × bands to whole cells, and with zeros to four bands."""
    height, width, count = values.shape
    if height % CELL or width % CELL:
        values = np.pad(values, [(0, -height % CELL), (0, -width % CELL), (0, 0)], "edge")
    return values if count == 4 else as_read_only(np.pad(values, [(0, 0), (0, 0), (0, 4 - count)]))


def _allocate_luma(picture: np.ndarray) -> np.ndarray:
    return pooled_empty(pad_shape(len(picture) // 2, picture.shape[1] // 2))


def _estimate_light_change(means: np.ndarray, model: NoiseModel) -> float:
    """The median ratio of the blocks' new to old `means`. An offset takes it to 1 in the dark."""
    new, old = np.moveaxis(np.maximum(means, 0) + np.sqrt(model.read) / 4, 2, 0)
    return float(
        np.clip(_select_quantile(new / old, 0.5), 1 / _MOST_LIGHT_CHANGE, _MOST_LIGHT_CHANGE)
    )


def _select_quantile(values: np.ndarray, share: float) -> float:
    """As `np.quantile` without interpolation, and quicker."""
    rank = int(share * values.size)
    return float(np.partition(values, rank, axis=None)[rank])
