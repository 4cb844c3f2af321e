# Modelled, not measured: this describes no real part. Written by isp.calibration.modelled.
version: 1
name: bayer
description: Modelled Bayer sensor with an IR-cut filter.
cfa: [RG, GB]
pixel_size: 2.0
raw: {bits: 12, black_level: 256, white_level: 4095}
noise: {full_well: 10000, read_noise: 2.5, dark_current: 5, prnu: 0.003}
optics: {f_number: 2.0, focal_length: 4.0, focus: 1.0, filter: ir-cut}
responses: bayer-responses.csv
psf: {table: bayer-psf.npz}
