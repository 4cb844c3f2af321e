version: 1
description: The published scale map, with its handling of shadows cast by the flash.
inputs:
  image: {help: "The noisy picture."}
  guide: {help: "The flash picture."}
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
  shadow:
    stage: detect_shadows
    inputs: {image: read, guide: register}
  denoise:
    stage: scale_map
    inputs: {image: read, guide: register, shadow: shadow}
outputs:
  image: denoise
  scale: denoise.scale
  shadow: shadow
