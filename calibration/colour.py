"""White balance and colour matrix, from spectra or from a capture of a ColorChecker."""

import numpy as np
from isp.plugins.colour import fitting
from isp.plugins.colour.separation import separated, with_crosstalk
from isp.plugins.read.shading import correct_shading
from isp.plugins.restore.sequential import demosaic_sequential
from isp.plugins.simulate.charts import colour_checker

from isp import IspError, Mosaic, Sensor
from isp.model import srgb
from isp.model.values import WAVELENGTHS

from .corners import projection
from .plots import new_figure
from .update import Calibration

_GREYS = slice(19, 23)  # white may clip, and black is mostly flare


def from_spectra(sensor: Sensor, power: np.ndarray) -> Calibration:
    """For a light's `power` per nm, whatever infrared the separation leaves included."""
    if sensor.responses is None:
        raise IspError("The profile has no `responses`. Give --responses, or a --chart capture.")
    bands = separated(with_crosstalk(sensor), WAVELENGTHS)
    advice = (
        "In this light, the profile's crosstalk leaves a grey surface without red, green or blue. "
        "Calibrate the crosstalk again, from --responses or from two captures."
    )
    return _fitted((colour_checker() * power * WAVELENGTHS) @ bands, advice)


def from_chart(frame: Mosaic, corners: np.ndarray | None) -> Calibration:
    """`corners` are the chart's, as (y, x) clockwise from dark skin's; or it fills the frame."""
    height, width = frame.values.shape
    if corners is None:
        corners = np.array([[0, 0], [0, width], [height, width], [height, 0]])
    to_frame = projection(np.array([[0, 0], [0, 6], [4, 6], [4, 0]]), corners, "--corners")
    middle, (rows, columns) = np.linspace(0.3, 0.7, 32), np.divmod(np.arange(24), 6)
    places = to_frame(rows[:, None, None] + middle[:, None], columns[:, None, None] + middle)
    y, x = (place.astype(int) for place in places)
    if min(y.min(), x.min()) < 0 or y.max() >= height or x.max() >= width:
        raise IspError(f"The chart reaches outside the {width}×{height} frame. Check --corners.")
    if frame.clipped[y, x].mean((1, 2)).max() > 0.02:
        raise IspError("A patch of the chart is clipped. Capture it again with less exposure.")
    advice = (
        "The chart's last row does not run from white to black in colour. Give --corners "
        "clockwise from the dark skin patch's, and check the crosstalk."
    )
    bands = demosaic_sequential(correct_shading(frame)).values
    return _fitted(bands[y, x].mean((1, 2), float), advice)


def _fitted(patches: np.ndarray, if_not_grey: str) -> Calibration:
    """Gains that make the grey patches grey, then the colour correction matrix, and its ΔE00."""
    wanted = fitting.srgb_of(fitting.chart())
    greys = patches[_GREYS, :3]
    if patches.shape[1] < 3 or greys.min() <= 0 or (greys[1:] > 0.9 * greys[:-1]).any():
        raise IspError(if_not_grey)
    gains = wanted[_GREYS].sum(0) / greys.sum(0)
    seen = patches[:, :3] * gains
    matrix = fitting.matrix_from_chart(seen)
    found = seen @ matrix.T
    errors = fitting.colour_errors(found, wanted)
    figure, (swatches, bars) = new_figure(1, 2)
    halves = np.stack([found, wanted], 1).reshape(4, 6, 2, 3).swapaxes(1, 2).reshape(8, 6, 3)
    swatches.imshow(srgb.encode(halves.clip(0, 1)), aspect=0.5)
    swatches.set(title="Each patch: result above, reference below", xticks=[], yticks=[])
    bars.bar(range(1, 25), errors, color=srgb.encode(wanted.clip(0, 1)), edgecolor="grey")
    bars.set(title="Residual", xlabel="Patch", ylabel="ΔE00 from the colour in D65")
    keys = {
        "white_balance": (gains / gains[1]).round(4).tolist(),
        "matrix": matrix.round(4).tolist(),
    }
    report = [
        f"White balance: {keys['white_balance']}, as gains on the linear R, G and B bands",
        f"Residual: mean ΔE00 {errors.mean():.2f}, largest {errors.max():.2f}, from the fitted 24 "
        "patches' colours in D65, after white balance and matrix",
    ]
    return Calibration({"colour": keys}, report, figure)
