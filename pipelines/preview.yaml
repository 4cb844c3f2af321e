version: 1
description: A quick picture from one raw frame, without deblurring or denoising.
inputs:
  raw: {help: "A camera raw, or any mosaic together with --sensor."}
nodes:
  develop:
    pipeline: develop
    inline: true
    inputs: {raw: raw}
    skip: [banding, lens, saturation, fringes]
    settings:
      defects.stage: correct_listed_defects
      estimate.defocus: false
      restore.stage: demosaic_sequential
      night.restore: false
      tone.stage: tone_curve
outputs:
  image: develop.image
  bands: develop.bands
