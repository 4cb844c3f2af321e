version: 1
description: Deblur a long exposure with the sharp NIR frames taken during it.
inputs:
  image: {help: "The blurred picture."}
  frames: {help: "T×H×W in npy or TIFF, or a folder of numbered pictures.", folder: true}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
    settings: {floats: display}
  read_frames:
    stage: read_frames
    inputs: {source: frames}
    settings: {floats: display}
  deblur:
    stage: deblur
    inputs: {image: read, frames: read_frames}
outputs:
  image: deblur
  sequence: deblur.sequence
