"""From sensor bands to sRGB."""
