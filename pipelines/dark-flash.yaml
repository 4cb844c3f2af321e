version: 1
description: A dim RGB-IR frame, denoised with the help of its IR band or of an IR flash frame.
inputs:
  raw: {help: The frame whose colours are wanted.}
  flash: {help: The same view lit by an infrared flash., optional: true}
nodes:
  read:
    stage: read_raw
    inputs: {source: raw, sensor: sensor}
  saturation:
    stage: inpaint_saturation
    inputs: {mosaic: read}
  restore:
    stage: restore_joint
    inputs: {mosaic: saturation}
  read_flash:
    stage: read_raw
    inputs: {source: flash, sensor: sensor}
  restore_flash:
    stage: restore_joint
    inputs: {mosaic: read_flash}
  guide:
    stage: infrared_guide
    inputs: {image: restore, flash: restore_flash}
  denoise:
    stage: scale_map
    inputs: {image: restore, guide: guide}
  colour:
    stage: to_srgb
    inputs: {image: denoise}
  exposure:
    stage: auto_exposure
    inputs: {image: colour}
  tone:
    stage: tone_map
    inputs: {image: exposure}
outputs:
  image: tone
  bands: denoise
