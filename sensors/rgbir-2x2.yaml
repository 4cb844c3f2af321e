# Modelled, not measured: this describes no real part. Written by isp.calibration.modelled.
version: 1
name: rgbir-2x2
description: Modelled RGB-IR sensor with a dual band-pass filter.
cfa: [BG, IR]
pixel_size: 2.0
raw: {bits: 12, black_level: 256, white_level: 4095}
noise: {full_well: 10000, read_noise: 2.5, dark_current: 5, prnu: 0.003}
optics: {f_number: 2.0, focal_length: 4.0, focus: 1.0, filter: dual-850, infrared_shift: 16.0}
responses: rgbir-2x2-responses.csv
crosstalk:
  R: [1.0, 0.0457, 0.0254, 1.0153]
  G: [0.059, 1.0, 0.0329, 1.0003]
  B: [0.0355, 0.0283, 1.0, 1.0]
  I: [0.0354, 0.028, 0.0322, 1.0]
psf: {table: rgbir-2x2-psf.npz}
