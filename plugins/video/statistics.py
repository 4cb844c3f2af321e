"""The statistics of a frame that the later stages share, and shot-boundary (cut) detection."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from isp import Fraction, Image, Mosaic, stage, value_type, warn
from isp.support.auto_parameters import record_used

from ..numerics.block_means import average_whole_blocks
from .cfa_grid_means import compute_filter_means
from .relative_gain import DARK, measure_mean_gain

# All were chosen by trial; no script refits them.
STATISTICS_CELLS = 120  # along the frame's longer side
_THUMBNAIL_CELLS = 30  # the same for the thumbnail in which frames are compared
_MOST_CLIPPED = 0.01  # the share of a thumbnail cell's samples above which it is not compared
_MOST_PAN = 3  # thumbnail cells by which the view may move between frames without being a cut
# A floor on the thumbnails' contrast, as a fraction of their level, so that noise in a featureless
# view is not taken for a cut.
_LEAST_CONTRAST = 0.03
# Nor is it a cut if this share of the cells stays within this fraction of the last frame, as when
# headlights come into view.
_UNCHANGED_SHARE, _UNCHANGED_TOLERANCE = 0.4, 0.06
_CUT_GAIN = math.log(2.5)  # a change of the light by this factor between two frames is a cut
# A level that rises and falls by turns, by this factor for this many frames, suggests a flash.
_FLASH_GAIN, _FLASH_FRAMES = math.log(1.25), 5
CHANGE_MEMORY = 0.8  # the share of a change of the light that still counts a frame later
_LISTED_CUTS = 20  # how many of the latest cuts the record lists

State = TypeVar("State")
_Windows = tuple[tuple[slice, slice], ...]  # the overlapping parts of two thumbnails
_WHOLE: _Windows = (np.s_[:, :],) * 2


@value_type
class FrameStatistics:
    """One frame's statistics, on a coarse grid of cells.

    filters: Rows × columns × each filter's mean, in the mosaic's units.
    clipped: Rows × columns, the share of the samples that are clipped.
    age: Frames since the last cut or the start, at which it is 0.
    exposure: The stated exposure time × gain, or 1.
    matched: 2 × cells × filters: the means of the same places in this frame and in the last. They
        are NaN where a frame is clipped.
    gain: The logarithm of this frame's measured level over the last frame's.
    colour_change: How far the filters' ratios have changed in the last few frames, as a logarithm.
    is_torn: Whether this is a cut only because a part of the frame is blank.
    undoes_cut: Whether the last frame was a fault and no cut, since this one continues the frame
        before it. That one then counts as the last.
    """

    filters: np.ndarray
    clipped: np.ndarray
    age: int
    exposure: float
    matched: np.ndarray
    gain: float = 0.0
    colour_change: float = 0.0
    is_torn: bool = False
    undoes_cut: bool = False

    @property
    def is_cut(self) -> bool:
        return self.age == 0

    def choose_state(self, state: State | None) -> State | None:
        """The state to go on from: None at a cut, and `state.before_cut` if that is undone."""
        if self.is_cut:
            return None
        return getattr(state, "before_cut", None) if self.undoes_cut else state

    def keep_if_cut(self, state: Any) -> Any:
        """The next state's `before_cut`: the last `state` at a cut, and otherwise None."""
        return replace(state, before_cut=None) if state and self.is_cut else None


@value_type
class CutDetectorState:
    """What cut detection remembers of the previous frame.

    thumbnail: Rows × columns × each filter's mean. `is_clipped` marks its clipped cells.
    exposure: Its stated exposure.
    change: How its view differed from that of the frame before it.
    colour_changes: For each filter, a leaky sum of its gains, less their mean.
    rise: The logarithm of its mean over that of the frame before it, less what their tags state.
    alternations: For how many frames that has been positive and negative by turns.
    index, cuts: Its number, and those of the frames at the latest cuts.
    before_cut: At a cut, the state of the frame before.
    """

    thumbnail: np.ndarray
    is_clipped: np.ndarray
    exposure: float
    colour_changes: np.ndarray
    change: float = 0.0
    rise: float = 0.0
    alternations: int = 0
    index: int = 0
    cuts: tuple[int, ...] = ()
    before_cut: "CutDetectorState | None" = None


class SurveyOutputs(NamedTuple):
    survey: FrameStatistics
    state: CutDetectorState


class _Comparison(NamedTuple):
    """Of a frame with an earlier one. The fields are those of the two classes above."""

    is_cut: bool
    change: float
    matched: np.ndarray
    gain: float
    is_torn: bool = False


@stage
def survey_scene(
    mosaic: Mosaic, state: CutDetectorState | None = None, *, cut: Fraction = 0.35
) -> SurveyOutputs:
    """Gather a frame's statistics, measure its level against the last frame's, and detect cuts.

    A cut is a sudden change of most of the coarse picture that no pan explains, or a change of its
    level by a factor of 2.5 that the stated exposure does not explain. The later stages then start
    afresh. If the next frame continues the one before the cut, which was then only a faulty frame,
    they go on from that one.

    cut [fraction]: The threshold on 1 − the correlation of two frames, above which they show
        different views. Lower takes large moving objects for cuts; 1 detects only changes of light.
    """
    filters, clipped = compute_filter_means(mosaic, STATISTICS_CELLS)
    new = CutDetectorState(
        _make_thumbnail(filters).astype(float),
        _make_thumbnail(clipped) > _MOST_CLIPPED,
        get_stated_exposure(mosaic),
        np.zeros(filters.shape[2]),
    )
    survey = FrameStatistics(filters, clipped, 0, new.exposure, np.zeros((2, 0, filters.shape[2])))
    if state is not None:
        survey, new = _relate_to_last_frame(survey, _count_alternations(new, state), state, cut)
    record_used(last_cuts=new.cuts)
    return SurveyOutputs(survey, new)


def _relate_to_last_frame(
    survey: FrameStatistics, new: CutDetectorState, state: CutDetectorState, threshold: float
) -> SurveyOutputs:
    """Complete the `survey` and the `new` state, which so far are those of a first frame."""
    last, found, index = state, _compare_frames(new, state, threshold), state.index + 1
    if state.before_cut:
        across = _compare_frames(new, state.before_cut, threshold)
        if not across.is_cut and (found.is_cut or across.change < found.change / 2):
            last, found = state.before_cut, across
    new = replace(new, change=found.change, index=index, cuts=last.cuts)
    if found.is_cut:
        cuts = (*last.cuts, index)[-_LISTED_CUTS:]
        new = replace(new, cuts=cuts, before_cut=survey.keep_if_cut(state))
        return SurveyOutputs(replace(survey, is_torn=found.is_torn), new)
    filters = np.eye(len(last.colour_changes))
    gains = np.array([measure_mean_gain(found.matched[0], found.matched[1], f) for f in filters])
    changes = CHANGE_MEMORY * last.colour_changes + gains - gains.mean()
    survey = replace(
        survey,
        age=index - (last.cuts[-1] if last.cuts else 0),
        matched=found.matched,
        gain=found.gain,
        colour_change=float(np.ptp(changes)),
        undoes_cut=last is not state,
    )
    return SurveyOutputs(survey, replace(new, colour_changes=changes))


def get_stated_exposure(frame: Mosaic | Image) -> float:
    """The exposure time in seconds × the analogue gain. Either counts as 1 if not stated."""
    return (frame.exposure_time or 1) * (frame.analogue_gain or 1)


def _make_thumbnail(cells: np.ndarray) -> np.ndarray:
    factor = min(max(round(max(cells.shape[:2]) / _THUMBNAIL_CELLS), 1), *cells.shape[:2])
    return average_whole_blocks(cells, factor, factor)


def _get_level(frame: CutDetectorState) -> float:
    return max(float(frame.thumbnail.mean()), 0) + DARK


def _subtract_stated(gain: float, new: CutDetectorState, old: CutDetectorState) -> float:
    """What is left of a measured gain if the tags are believed only as far as they explain it."""
    return min(gain, gain - math.log(new.exposure / old.exposure), key=abs)


def _count_alternations(new: CutDetectorState, old: CutDetectorState) -> CutDetectorState:
    """`new` with its `rise` and `alternations`. Warns if frames are bright and dark by turns."""
    rise = _subtract_stated(math.log(_get_level(new) / _get_level(old)), new, old)
    alternations = (old.alternations + 1) * (rise * old.rise < 0 and abs(rise) > _FLASH_GAIN)
    if alternations >= _FLASH_FRAMES:
        warn(
            "the frames are bright and dark by turns. If an IR flash lights every other one, run "
            "`video-flash`; if they are long and short exposures, run `video-hdr`."
        )
    return replace(new, rise=rise, alternations=alternations)


def _compare_frames(new: CutDetectorState, old: CutDetectorState, threshold: float) -> _Comparison:
    if new.thumbnail.shape != old.thumbnail.shape:
        return _Comparison(True, 2.0, np.zeros(0), 0.0)
    view, old_view = (
        np.sqrt(np.maximum(f.thumbnail.mean(2), 0) / _get_level(f)) for f in (new, old)
    )
    change, windows = _align_views(view, old_view, threshold)
    matched, gain = _match_cells(new, old, windows)
    if matched.shape[1] < view.size:  # a moving lamp or a blank part may have misled the alignment
        trials = (matched, gain), _match_cells(new, old, _WHOLE)
        matched, gain = max(trials, key=lambda trial: _count_unchanged(*trial))
    is_new_view = change > max(threshold, 2 * old.change) and threshold < 1
    is_new_light = abs(_subtract_stated(gain, new, old)) > _CUT_GAIN and new.alternations < 2
    if is_new_light or not is_new_view:
        return _Comparison(is_new_light, change, matched, gain)
    unchanged = _count_unchanged(matched, gain) / _UNCHANGED_SHARE
    is_torn = unchanged > np.sum(matched[0].mean(1) > DARK)
    return _Comparison(unchanged < matched.shape[1], change, matched, gain, is_torn)


def _match_cells(
    new: CutDetectorState, old: CutDetectorState, windows: _Windows
) -> tuple[np.ndarray, float]:
    """`matched` and `gain` of the `FrameStatistics`, for these parts of the two thumbnails."""
    filters = new.thumbnail.shape[2]
    now, before = (
        np.where(frame.is_clipped[..., None], np.nan, frame.thumbnail)[window].reshape(-1, filters)
        for frame, window in zip((new, old), windows, strict=True)
    )
    return np.array([now, before]), measure_mean_gain(now, before, np.full(filters, 1 / filters))


def _count_unchanged(matched: np.ndarray, gain: float) -> int:
    now, before = matched.mean(2) * [[1], [math.exp(gain)]]
    return int(np.sum((np.abs(now - before) < _UNCHANGED_TOLERANCE * before) & (before > DARK)))


def _align_views(new: np.ndarray, old: np.ndarray, threshold: float) -> tuple[float, _Windows]:
    """1 − the correlation of two planes at the shift that aligns them best, and their overlaps.

    The search stops early once that is below a quarter of `threshold`.
    """
    (rows, columns), least, best = new.shape, 2.0, _WHOLE
    down, across = (min(_MOST_PAN, side // 4) for side in new.shape)
    shifts = [(y, x) for y in range(-down, down + 1) for x in range(-across, across + 1)]
    for dy, dx in sorted(shifts, key=lambda shift: math.hypot(*shift)):
        here = np.s_[max(dy, 0) : rows + min(dy, 0), max(dx, 0) : columns + min(dx, 0)]
        there = np.s_[max(-dy, 0) : rows + min(-dy, 0), max(-dx, 0) : columns + min(-dx, 0)]
        a, b = new[here], old[there]
        if (change := float((a - b).var() / (a.var() + b.var() + _LEAST_CONTRAST**2))) < least:
            least, best = change, (here, there)
        if least < threshold / 4:
            break
    return least, best
