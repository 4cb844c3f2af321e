version: 1
description: Remove haze, and clean up what that amplifies with a NIR picture, which sees through it.
inputs:
  image: {help: "The hazy picture."}
  guide: {help: "The NIR picture."}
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
  dehaze:
    stage: remove_haze
    inputs: {image: read}
  denoise:
    stage: denoise
    inputs: {image: dehaze, guide: register}
outputs:
  image: denoise
