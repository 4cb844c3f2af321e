version: 1
description: Denoise a picture with the help of a clean NIR picture of the same view.
inputs:
  image: {help: "The noisy picture."}
  guide: {help: "The clean picture.", optional: true}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
    settings: {floats: display}
  read_guide:
    stage: read_image
    inputs: {source: guide}
    settings: {floats: display}
  register:
    stage: register_guide
    inputs: {guide: read_guide, image: read}
  denoise:
    stage: denoise
    inputs: {image: read, guide: register}
  shadow:
    stage: detect_shadows
    inputs: {image: read, guide: register}
outputs:
  image: denoise
  scale: denoise.scale
  shadow: shadow
