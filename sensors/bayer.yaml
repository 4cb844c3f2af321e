# Modelled, not measured: this describes no real part. Written by isp.calibration.modelled.
version: 1
name: bayer
description: Modelled Bayer sensor behind an IR-cut filter, with an ideal lens.
cfa: [RG, GB]
raw: {bits: 12, black_level: 256, white_level: 4095}
noise: {full_well: 10000, read_noise: 2.5}
responses: bayer-responses.csv
