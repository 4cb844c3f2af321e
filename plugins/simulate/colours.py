"""A scene's CIE colours: what a colorimeter would read of it."""

import numpy as np

from isp import Image, IspError, Scene, stage

from ..colour import fitting


@stage
def scene_colours(scene: Scene) -> Image:
    """The scene's colours for the CIE 1931 2° observer under D65, as linear sRGB.

    XYZ = Σ_λ reflectance · D65 · (x̄, ȳ, z̄), scaled so that a perfect white has Y = 1. No sensor,
    lens or actual light enters: it is what white balance and a colour matrix aim at in any light.
    Colours outside sRGB keep their negative values.
    """
    if scene.is_lit:
        raise IspError("scene_colours needs reflectances. Give it the scene before `illuminate`.")
    colours = fitting.srgb_of(scene.spectra[:, : len(fitting.VISIBLE)])
    return Image(scene.shares @ colours.astype(np.float32), colour_space="srgb")
