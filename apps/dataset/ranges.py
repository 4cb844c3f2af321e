"""The ranges from which each patch's light, gain and lens are drawn."""

from dataclasses import dataclass

Range = tuple[float, float]


@dataclass(frozen=True)
class Ranges:
    """The conditions of a dataset. The first three are drawn on a logarithmic scale.

    light: The signal that white gives, visible plus infrared, where the sensor clips at 1.
    flash: The ratio of infrared to visible signal. It is about 1 by day, 4 in tungsten light, and
        16 or more with the flash on.
    gain: The analogue gain.
    defocus: The radius in pixels of a blur of the infrared band, in addition to the profile's.
    any_sensor: Whether the crosstalk, the PSFs and the noise are drawn too, so that only the
        profile's tile counts.
    smooth_chroma: The share of the patches whose finest detail is made nearly grey, and sharper.
    """

    light: Range = (0.001, 2.0)
    flash: Range = (0.08, 60.0)
    gain: Range = (1.0, 2.0)
    defocus: Range = (0.0, 0.0)
    any_sensor: bool = False
    smooth_chroma: float = 0.7
