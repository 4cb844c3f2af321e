version: 1
description: The best picture from one raw frame.
inputs:
  raw: {help: "A camera raw, or any mosaic together with --sensor."}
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
  colour:
    stage: to_srgb
    inputs: {image: restore}
  exposure:
    stage: auto_exposure
    inputs: {image: colour}
  tone:
    stage: tone_map
    inputs: {image: exposure}
outputs:
  image: tone
  bands: restore
