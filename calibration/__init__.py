"""Measurements in, sensor profile out."""
