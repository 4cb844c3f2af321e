# Modelled, not measured: this describes no real part. Written by isp.calibration.modelled.
version: 1
name: rgbir-4x4
description: Modelled RGB-IR sensor, half green, with a dual band-pass filter.
cfa: [BGRG, GIGI, RGBG, GIGI]
pixel_size: 2.0
raw: {bits: 12, black_level: 256, white_level: 4095}
noise: {full_well: 10000, read_noise: 2.5, dark_current: 5, prnu: 0.003}
optics: {f_number: 2.0, focal_length: 4.0, focus: 1.0, filter: dual-850, infrared_shift: 16.0}
responses: rgbir-4x4-responses.csv
crosstalk:
  R: [1.0, 0.0398, 0.0276, 1.0175]
  G: [0.0564, 1.0, 0.0324, 1.0003]
  B: [0.0351, 0.0296, 1.0, 1.0]
  I: [0.0351, 0.0294, 0.0316, 1.0]
psf: {table: rgbir-4x4-psf.npz}
