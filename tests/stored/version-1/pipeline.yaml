version: 1
description: A quick picture from one raw frame, without deblurring or denoising.
inputs:
  raw: {help: "A camera raw, or any mosaic together with --sensor."}
nodes:
  read:
    stage: read_raw
    inputs: {source: raw, sensor: sensor}
  shading:
    stage: correct_shading
    inputs: {mosaic: read}
  estimate:
    stage: estimate_profile
    inputs: {mosaic: shading}
    settings: {defocus: false}
  restore:
    stage: demosaic_sequential
    inputs: {mosaic: estimate}
  colour:
    stage: to_srgb
    inputs: {image: restore}
  exposure:
    stage: auto_exposure
    inputs: {image: colour}
  tone:
    stage: tone_curve
    inputs: {image: exposure}
outputs:
  image: tone
  bands: restore
