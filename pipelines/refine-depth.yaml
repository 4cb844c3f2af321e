version: 1
description: Fill and clean a depth map along the edges of a picture.
inputs:
  depth: {help: "The depth map, with 0 in its holes."}
  guide: {help: "A picture of the same view."}
nodes:
  read:
    stage: read_image
    inputs: {source: depth}
    settings: {colour: keep}
  read_guide:
    stage: read_image
    inputs: {source: guide}
    settings: {floats: display}
  refine:
    stage: refine_depth
    inputs: {depth: read, guide: read_guide}
outputs:
  depth: refine
