"""Gradient-domain reconstruction within an intensity range, and its uses."""
