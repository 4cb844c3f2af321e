version: 1
description: Amplify fine detail without halos or clipping.
inputs:
  image: {help: "The picture."}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
    settings: {floats: display}
  enhance:
    stage: enhance_detail
    inputs: {image: read}
outputs:
  image: enhance
