"""Electrical crosstalk: electrons freed deep in the silicon diffuse to neighbouring pixels.

Light is absorbed by the Beer–Lambert law, so the share d(λ) that is absorbed below the depleted
depth grows with wavelength. Those electrons spread as a Gaussian. That happens behind the CFA, so a
pixel collects some of what its neighbours' filters passed.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from .spectra import Spectra

# µm, modelled. A deeper depletion or thinner silicon leaves fewer electrons to diffuse.
_DEPLETED, _THICKNESS = 2.0, 6.0
_REACH = 3.0  # standard deviations


def deep_share(nm: np.ndarray) -> np.ndarray:
    """d(λ), from a fit to silicon's absorption: α = (84.732 / λ − 76.417)² per cm, λ in µm."""
    per_micrometre = np.maximum(84_732 / nm - 76.417, 1) ** 2 / 1e4
    past, through = (np.exp(-per_micrometre * depth) for depth in (_DEPLETED, _THICKNESS))
    return (past - through) / (1 - through)


@dataclass(frozen=True, eq=False)
class Diffusion:
    """For a CFA `tile` of filter indices, and a Gaussian whose `deviation` is in pixels."""

    tile: np.ndarray
    deviation: float

    @property
    def spread(self) -> np.ndarray:
        """Where the deep electrons of an evenly lit pixel end up, in pixels around it."""
        reach = int(np.ceil(_REACH * self.deviation))
        t = np.arange(-reach - 1, reach + 2) / self.deviation
        # The Gaussian between two boxes is the second difference of its second integral.
        line = np.diff(t * scipy.special.ndtr(t) + np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi), 2)
        return np.outer(line, line) / line.sum() ** 2

    @property
    def stencils(self) -> np.ndarray:
        """[f, g, y, x]: the convolution kernel from filter g's light to an average pixel of f."""
        spread, sites = self.spread, np.equal.outer(np.arange(self.tile.max() + 1), self.tile)
        stencils = np.empty((len(sites), len(sites), *spread.shape))
        for y, x in np.ndindex(spread.shape):
            sources = np.roll(sites, (y - len(spread) // 2, x - len(spread) // 2), (1, 2))
            stencils[..., y, x] = (sites[:, None] & sources).sum((2, 3)) * spread[y, x]
        return stencils / sites.sum((1, 2))[:, None, None, None]

    def mixing(self, nm: np.ndarray) -> np.ndarray:
        """[wavelength, f, g]: in even light, the share of filter g's response that f reports."""
        deep, shares = deep_share(nm)[:, None, None], self.stencils.sum((2, 3))
        return (1 - deep) * np.eye(len(shares)) + deep * shares

    def mixed(self, isolated: Spectra) -> Spectra:
        """The responses of pixels in the mosaic, from those that they would have alone."""
        values = self.mixing(isolated.wavelengths) @ isolated.values[..., None]
        return replace(isolated, values=values[..., 0])

    def unmixed(self, responses: Spectra) -> Spectra:
        """The inverse of `mixed`."""
        values = np.linalg.solve(self.mixing(responses.wavelengths), responses.values[..., None])
        return replace(responses, values=values[..., 0])
