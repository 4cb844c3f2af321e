version: 1
description: An RGB-IR frame as a Bayer frame and an IR frame, for an existing ISP.
inputs:
  raw: {help: "A camera raw, or any mosaic together with --sensor."}
  depth: {help: "Metres per pixel, to choose PSFs by.", optional: true}
nodes:
  develop:
    pipeline: develop
    inline: true
    inputs: {raw: raw, depth: depth}
  remosaic:
    stage: remosaic
    inputs: {image: develop.bands}
outputs:
  bayer: remosaic.bayer
  infrared: remosaic.infrared
