# Modelled, not measured: this describes no real part. Written by isp.calibration.modelled.
version: 1
name: rgbir-2x2
description: Modelled RGB-IR sensor behind a dual band-pass filter (850 nm).
cfa: [BG, IR]
raw: {bits: 12, black_level: 256, white_level: 4095}
noise: {full_well: 10000, read_noise: 2.5}
responses: rgbir-responses.csv
crosstalk:
  R: [1.0, 0.046, 0.046, 1.037]
  G: [0.086, 1.0, 0.489, 0.995]
  B: [0.024, 0.228, 1.0, 0.994]
  I: [0.036, 0.036, 0.045, 1.0]
psf: {table: rgbir-psf.npz}
