version: 1
name: tables
description: Modelled, with every key of a profile.
cfa: [BG, IR]
raw: {width: 32, height: 24, bits: 10, black_level: {R: 64, G: 62, B: 64, I: 66}, white_level: 1023,
      packing: mipi, stride: 48, byte_order: little, justify: right}
noise: {full_well: 9000, read_noise: 3, dark_current: 1, dsnu: 0.5, prnu: 0.01, defect_rate: 0}
responses: responses.csv
crosstalk: {R: [1, 0.1, 0, 0.8], G: [0.1, 1, 0.1, 0.8], B: [0, 0.2, 1, 0.8], I: [0, 0, 0, 1]}
psf: {table: psf.npz}
shading: {table: shading.npz}
defects: [[3, 5]]
pixel_size: 3
optics: {f_number: 2.8, focal_length: 6, focus: 1, filter: none, infrared_shift: 10, spherical: 0.01,
         coma: 0, astigmatism: 0, field_curvature: 0, corner_brightness: 0.9}
colour: {white_balance: [1.5, 1, 1.25], matrix: [[1.5, -0.3, -0.2], [-0.2, 1.4, -0.2], [0, -0.5, 1.5]]}
