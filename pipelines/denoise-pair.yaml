version: 1
description: Denoise a picture with the help of a clean NIR picture of the same view.
inputs:
  image: {help: The noisy picture.}
  guide: {help: The clean picture.}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
    settings: {floats: display}
  read_guide:
    stage: read_image
    inputs: {source: guide}
    settings: {floats: display}
  denoise:
    stage: scale_map
    inputs: {image: read, guide: read_guide}
outputs:
  image: denoise
