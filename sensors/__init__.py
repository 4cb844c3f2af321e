"""The shipped sensor profiles. All are modelled; none describes a real part."""
