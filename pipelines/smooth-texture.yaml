version: 1
description: Flatten the texture of a picture and keep its outlines.
inputs:
  image: {help: "The picture."}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
    settings: {floats: display}
  smooth:
    stage: smooth_texture
    inputs: {image: read}
outputs:
  image: smooth
