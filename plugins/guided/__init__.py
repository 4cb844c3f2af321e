"""Guided (cross-field) restoration: denoise or deblur a picture with the help of another."""
