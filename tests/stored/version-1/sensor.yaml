version: 1
name: stored
description: Modelled, for a test.
cfa: [BG, IR]
raw: {width: 32, height: 24, bits: 10, black_level: 64, white_level: 1023}
noise: {full_well: 9000, read_noise: 3}
responses: responses.csv
crosstalk: {R: [1, 0.1, 0, 0.8], G: [0.1, 1, 0.1, 0.8], B: [0, 0.2, 1, 0.8], I: [0, 0, 0, 1]}
