"""The annealing schedule of `restore`: how strongly each round denoises, given signal and noise.

A round's strength is the variance that its denoiser removes, as a multiple of the sensor noise's
variance. Most values follow a power law of the frame's signal-to-noise ratio, a · (SNR / 40)^b, and
are given below as (a, b). They were chosen by a search over Bayer, 2×2 and 4×4 sensors, from tens
of electrons to no noise at all. `benchmarks/refit.py restore` refits them, except where a comment
says "chosen by trial".
"""

import math
from dataclasses import dataclass
from typing import Final

import numpy as np

from isp import Mosaic
from isp.support.limits import check_rounds

from ..numerics.bands import compute_colour_basis
from ..numerics.noise.model import NoiseModel, get_noise_model
from .checks_and_metadata import estimate_mean_level

_REFERENCE_SNR: Final = 40.0  # the SNR at which a law equals a; a convention
# The limits of the SNR. The upper one stands for the errors of the profile, which would otherwise
# ring in a noise-free frame.
_MAX_SNR = 480.0
_MIN_SNR = 0.5

# The prior variance of gradients in the initial solve, over the noise's variance. A larger one
# starts sharper, and with more aliasing.
_INITIAL_GRADIENTS = (80.0, 2.0)
# The prior variance in a data step (1/μ), over the noise's. A larger one fits the samples more
# closely, and brings back more noise.
_DATA_STEP = (14.0, 1.3)
# If the contrast of the I band, or of the only band, is above 1, that variance is divided by this
# power of it. Otherwise a defocused I band overshoots at night.
_INFRARED_STEP_POWER = 1.7
# The strengths of the first and the last subband round; those between fall geometrically. The first
# has to remove the aliasing, and the last the noise that would mislead block matching.
_FIRST_SUBBAND_ROUND = (1000.0, 0.8)
_LAST_SUBBAND_ROUND = (6.2, 1.45)
# The strength of the subband filter at half size, which removes coarse colour blotches.
_HALF_SIZE_ROUNDS = (0.9, 1.0)
# The strength of the first two non-local Bayes rounds, which make the pilot, and of the last.
_NL_BAYES_ROUNDS = (14.5, 0.75)
_LAST_ROUND = (3.0, 0.75)
# Two SNRs, and the fraction of the subband rounds that is run at each; chosen by trial. In a noisy
# frame the last rounds gain only a few hundredths of a dB.
_SHARE_OF_ROUNDS: Final = ((60.0, 200.0), (0.8, 1.0))
# The strengths of the first and the last round with a plug-in prior; chosen by trial.
_FIRST_PRIOR_ROUND = (70.0, 0.7)
_LAST_PRIOR_ROUND = (2.8, 1.0)
# The correlation assumed between R, G and B, and its limits. A higher one removes more false
# colour, and more true colour detail.
_CORRELATION = (0.25, -0.5)
_CORRELATION_RANGE = (0.25, 0.6)

# (gain, power): a band's expected contrast is (gain · share)^power, where the share is the band's
# mean over the mosaic's.
_BAND_CONTRAST = (2.0, 0.6)
# The lower limit of that share, so that a nearly dark band can still have detail.
_MIN_BAND_SHARE = 0.05
# A factor on the I band's contrast, since infrared pictures have less than visible ones.
_INFRARED_CONTRAST = 0.85


@dataclass(frozen=True, eq=False)
class Schedule:
    """The strengths and priors for one frame.

    `level` is the mosaic's mean value, `band_scales` each band's expected relative contrast, and
    `smoothness` the stage's factor on the noise's variance.
    """

    noise: NoiseModel
    level: float
    band_scales: np.ndarray
    smoothness: float

    @classmethod
    def from_mosaic(cls, mosaic: Mosaic, smoothness: float) -> "Schedule":
        """Measure the frame's mean level and each band's share of it."""
        level, sensor = estimate_mean_level(mosaic), mosaic.sensor
        down, across = mosaic.tile.shape
        phases = np.ndindex(down, across)
        means = [mosaic.values[y::down, x::across].mean(dtype=float) for y, x in phases]
        bands = np.linalg.lstsq(sensor.mixing[mosaic.tile.ravel()], means, rcond=None)[0]
        # Brighter bands vary more, though less than in proportion.
        gain, power = _BAND_CONTRAST
        scales = (gain * np.maximum(bands / level, _MIN_BAND_SHARE)) ** power
        scales[3:] *= _INFRARED_CONTRAST
        return cls(get_noise_model(mosaic), level, scales, smoothness)

    def variance(self, level: np.ndarray | float, gain: np.ndarray | float = 1.0) -> np.ndarray:
        """The noise variance assumed at a signal `level`, for samples multiplied by `gain`.

        It is the noise model's, plus a floor that limits the SNR, times `smoothness`.
        """
        floor = np.float32(self.level / _MAX_SNR**2) * np.maximum(level, 0)
        return np.float32(self.smoothness) * (self.noise.variance(level, gain) + floor)

    @property
    def snr(self) -> float:
        """The signal-to-noise ratio of a sample at the mean level."""
        return max(float(self.level / np.sqrt(self.variance(self.level))), _MIN_SNR)

    def _evaluate_law(self, at_reference: float, power: float) -> float:
        return float(at_reference * (self.snr / _REFERENCE_SNR) ** power)

    def compute_basis(self, correlation: float) -> np.ndarray:
        """B in bands = B · components, for uncorrelated components of equal variance."""
        return self.band_scales[:, None] * compute_colour_basis(len(self.band_scales), correlation)

    @property
    def correlation(self) -> float:
        """The correlation assumed between R, G and B. It rises with the noise."""
        return float(np.clip(self._evaluate_law(*_CORRELATION), *_CORRELATION_RANGE))

    @property
    def initial_gradients(self) -> float:
        """The prior variance of gradients in the initial solve, over the noise's variance."""
        return self._evaluate_law(*_INITIAL_GRADIENTS)

    @property
    def step_variance(self) -> float:
        """The prior variance in a data step (1/μ), over the noise's variance."""
        infrared = 1.0 if len(self.band_scales) == 3 else max(float(self.band_scales[-1]), 1.0)
        return self._evaluate_law(*_DATA_STEP) / infrared**_INFRARED_STEP_POWER

    def list_subband_strengths(self, max_rounds: int) -> np.ndarray:
        """Each subband round's strength. The first is far above the noise, to remove aliasing."""
        check_rounds(max_rounds)
        first = self._evaluate_law(*_FIRST_SUBBAND_ROUND)
        last = self._evaluate_law(*_LAST_SUBBAND_ROUND)
        count = math.ceil(max_rounds * np.interp(self.snr, *_SHARE_OF_ROUNDS) - 1e-6)
        return np.geomspace(first, last, count, dtype=np.float32)

    def list_prior_strengths(self, count: int) -> np.ndarray:
        """Each round's strength with a plug-in prior. A single round gets the last one's."""
        check_rounds(count)
        first = self._evaluate_law(*_FIRST_PRIOR_ROUND)
        last = self._evaluate_law(*_LAST_PRIOR_ROUND)
        return np.geomspace(last, first, count, dtype=np.float32)[::-1]

    @property
    def half_size_strength(self) -> float:
        return self._evaluate_law(*_HALF_SIZE_ROUNDS)

    @property
    def nl_bayes_strength(self) -> float:
        return self._evaluate_law(*_NL_BAYES_ROUNDS)

    @property
    def last_strength(self) -> float:
        """The strength of the last non-local Bayes round."""
        return self._evaluate_law(*_LAST_ROUND)
