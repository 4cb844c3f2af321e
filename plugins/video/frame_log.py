"""What a stream measured and chose for each frame, as a table."""

import math

import numpy as np

from isp import stage
from isp.model.frame_log import FrameLog

from .metering import Metering
from .statistics import FrameStatistics

_PLOTS: dict[str, tuple[str, ...]] = {
    "Exposure, stops": ("gain_stops", "change_stops"),
    "White balance": ("red_balance", "blue_balance"),
    "Share": ("monochrome", "clipped"),
    "Events": ("cut", "cut_undone"),
}


@stage
def log_frame(survey: FrameStatistics, metering: Metering) -> FrameLog:
    """One row of `frames.csv`: the frame's exposure, white balance, mode and cuts.

    `exposure` is the stated time in seconds × the stated analogue gain, or 1. `change_stops` is the
    measured level over the last frame's. `gain` and `gain_stops` are the digital gain that the
    picture got. `red_balance` and `blue_balance` are relative to green. `monochrome` is that
    picture's share, and `mode` is `night` if it is above a half. `clipped` is the samples' share.
    `cut` is 1 where the stream starts afresh, and `cut_undone` if the frame before was only faulty.
    """
    red, green, blue = metering.balance
    row = {
        "exposure": survey.exposure,
        "change_stops": survey.gain / math.log(2),
        "gain": metering.gain,
        "gain_stops": math.log2(metering.gain),
        "red_balance": red / green,
        "blue_balance": blue / green,
        "monochrome": metering.night,
        "mode": metering.night > 0.5,
        "clipped": survey.clipped.mean(),
        "cut": survey.is_cut,
        "cut_undone": survey.undoes_cut,
    }
    columns = {name: np.array([value], float) for name, value in row.items()}
    return FrameLog(columns, {"mode": ("day", "night")}, _PLOTS)
