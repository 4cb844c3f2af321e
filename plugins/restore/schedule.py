"""How strongly the default restoration filters in each round, from the frame's signal and noise.

Strengths are variances in units of the noise's. Each is a power of the signal-to-noise ratio,
fitted once over Bayer, 2×2 and 4×4 sensors from tens of electrons to no noise at all.
"""

from dataclasses import dataclass

import numpy as np

from isp import Mosaic

from ..numerics.bands import colour_basis
from ..numerics.mosaic_noise import NoiseModel, noise_model
from .shared_steps import typical_level

# No profile is exact, so no frame is trusted beyond this signal-to-noise ratio.
_BEST_SNR = 480.0
_REFERENCE_SNR = 40.0


@dataclass(frozen=True, eq=False)
class Schedule:
    noise: NoiseModel
    level: float
    band_scales: np.ndarray
    smoothness: float

    @classmethod
    def of(cls, mosaic: Mosaic, smoothness: float) -> "Schedule":
        level, sensor, (down, across) = typical_level(mosaic), mosaic.sensor, mosaic.tile.shape
        places = np.ndindex(down, across)
        means = [mosaic.values[y::down, x::across].mean(dtype=float) for y, x in places]
        bands = np.linalg.lstsq(sensor.mixing[mosaic.tile.ravel()], means, rcond=None)[0]
        # Brighter bands vary more, though less than in proportion.
        scales = (2 * np.maximum(bands / level, 0.05)) ** 0.6
        scales[3:] *= 0.85  # infrared pictures have less contrast
        return cls(noise_model(mosaic), level, scales, smoothness)

    def variance(self, level: np.ndarray | float, gain: np.ndarray | float = 1.0) -> np.ndarray:
        floor = np.float32(self.level / _BEST_SNR**2) * np.maximum(level, 0)
        return np.float32(self.smoothness) * (self.noise.variance(level, gain) + floor)

    def _law(self, at_reference: float, power: float) -> float:
        snr = self.level / np.sqrt(self.variance(self.level))
        return float(at_reference * (max(snr, 0.5) / _REFERENCE_SNR) ** power)

    def basis(self, correlation: float) -> np.ndarray:
        return self.band_scales[:, None] * colour_basis(len(self.band_scales), correlation)

    @property
    def correlation(self) -> float:
        """Assumed between R, G and B; the noisier the frame, the less it can show otherwise."""
        return float(np.clip(self._law(0.25, -0.5), 0.25, 0.6))

    @property
    def first_gradients(self) -> float:
        """The variance of gradients in the first solve."""
        return self._law(100, 2)

    @property
    def data_step(self) -> float:
        """How far a data step may move the bands from the filtered ones."""
        return self._law(10, 1.25)

    def subband_rounds(self, count: int) -> np.ndarray:
        """Falling from far above the noise, so that aliasing dies before detail is let in."""
        return np.geomspace(self._law(800, 0.7), self._law(9, 1.25), count, dtype=np.float32)

    @property
    def half_size_rounds(self) -> float:
        return self._law(0.6, 1)

    @property
    def group_rounds(self) -> float:
        return self._law(12, 0.75)

    @property
    def last_round(self) -> float:
        return self._law(3, 0.75)
