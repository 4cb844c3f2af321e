"""Let the restoration network use a flash frame, which it was never trained with.

The network has learned where the colours follow the detail of a strong I band. So the guide is
added to the I band of its inputs, and to the samples, as if it were infrared without noise.
"""

from dataclasses import replace

import numpy as np

from isp import Mosaic

from ..restore.fft_patches import FftPatch, solve_in_patches
from ..restore.hqs_schedule import Schedule
from .coarse_scales import denoise_coarse_chroma
from .correction import correct_estimate
from .first_estimate import make_first_estimator
from .network_choice import choose_network

# The guide's mean over that of G; chosen by trial, on photographs that no figure is from.
_GUIDE_LEVEL = 3.0


def blend_guided_network(
    bands: np.ndarray, mosaic: Mosaic, guide: np.ndarray, share: float, smoothness: float
) -> None:
    """Move H × W × (R, G, B, I) `bands` this `share` of the way to the network's correction.

    `guide` is linear, H × W. Without weights for the `mosaic`, or without light, nothing changes.
    """
    schedule, levels = (
        Schedule.from_mosaic(mosaic, smoothness),
        (bands[..., 1].mean(), guide.mean()),
    )
    if bands.shape[2] != 4 or min(levels) <= 0:
        return
    if not (choice := choose_network(mosaic, schedule)).share:
        return
    guide = guide * np.float32(_GUIDE_LEVEL * levels[0] / levels[1])
    leak = mosaic.sensor.mixing[:, 3].astype(np.float32)[mosaic.filter_map]
    lit = Schedule.from_mosaic(replace(mosaic, values=mosaic.values + leak * guide), smoothness)
    estimate = make_first_estimator(schedule)

    def solve(padded: FftPatch) -> np.ndarray:
        assert choice.layers is not None and choice.alignment is not None
        first, step = estimate(padded)
        start, added = (
            np.stack([step.patch.pad(bands[..., n]) for n in range(4)]),
            np.zeros_like(first.linear),
        )
        added[3] = step.patch.pad(guide)
        with_guide = replace(
            first,
            samples=first.samples + step.operators.forward(added)[0],
            linear=first.linear + added,
            denoised=start + added,
            measured=start + step(start) + added,
            kernels=first.kernels[[0, 1, 2, 1]],  # the guide is sharp already
            schedule=lit,
        )
        corrected = correct_estimate(with_guide, choice.layers, choice.alignment) - added
        denoise_coarse_chroma(corrected, first.gains, np.square(first.deviation))
        corrected[3] = start[3]  # its errors would be in proportion to the guide
        return (corrected - start)[:, *step.patch.inside]

    (change,) = solve_in_patches(mosaic, solve)
    change *= np.float32(share * choice.share)
    bands += change
