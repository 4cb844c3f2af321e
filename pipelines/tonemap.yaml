version: 1
description: Fit a picture of any dynamic range to the display.
inputs:
  image: {help: "A linear HDR picture (EXR, Radiance, npy), or an ordinary one."}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
  exposure:
    stage: auto_exposure
    inputs: {image: read}
  tone:
    stage: tone_map
    inputs: {image: exposure}
outputs:
  image: tone
