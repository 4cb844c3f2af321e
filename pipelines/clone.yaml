version: 1
description: Paste part of one picture into another with no seam and no clipping.
inputs:
  target: {help: "The picture to paste into."}
  source: {help: "The picture to take from."}
  mask: {help: "White where the source is taken; of the same size as it."}
nodes:
  read_target:
    stage: read_image
    inputs: {source: target}
    settings: {floats: display}
  read_source:
    stage: read_image
    inputs: {source: source}
    settings: {floats: display}
  read_mask:
    stage: read_image
    inputs: {source: mask}
    settings: {floats: display, colour: keep}
  clone:
    stage: seamless_clone
    inputs: {target: read_target, source: read_source, mask: read_mask}
outputs:
  image: clone
