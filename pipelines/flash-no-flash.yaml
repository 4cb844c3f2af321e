version: 1
description: Denoise a picture in its own light with a flash or daytime picture of the view.
inputs:
  image: {help: "The picture without flash, or at night."}
  guide: {help: "The picture with flash, or by day."}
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
  exposure:
    stage: auto_exposure
    inputs: {image: denoise}
  tone:
    stage: tone_map
    inputs: {image: exposure}
outputs:
  image: tone
