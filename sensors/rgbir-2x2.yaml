# Modelled, not measured: this describes no real part. Written by isp.calibration.modelled.
version: 1
name: rgbir-2x2
description: Modelled RGB-IR sensor behind a dual band-pass filter (850 nm).
cfa: [BG, IR]
raw: {bits: 12, black_level: 256, white_level: 4095}
noise: {full_well: 10000, read_noise: 2.5}
responses: rgbir-responses.csv
crosstalk:
  R: [1.0, 0.04, 0.027, 1.043]
  G: [0.057, 1.0, 0.033, 1.001]
  B: [0.035, 0.03, 1.0, 1.0]
  I: [0.035, 0.029, 0.031, 1.0]
psf: {table: rgbir-psf.npz}
