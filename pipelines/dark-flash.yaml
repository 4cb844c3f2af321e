version: 1
description: A dim RGB-IR frame, denoised over all scales, with the detail of an IR flash frame.
inputs:
  raw: {help: The frame whose colours are wanted.}
  flash: {help: The same view lit by an infrared flash., optional: true}
  depth: {help: "Metres per pixel, to choose PSFs by.", optional: true}
nodes:
  develop:
    pipeline: develop
    inline: true
    inputs: {raw: raw, depth: depth, colour.image: denoise, render_infrared.image: best_infrared}
  read_flash:
    stage: read_raw
    inputs: {source: flash, sensor: sensor}
  profile_flash:
    stage: share_profile
    inputs: {mosaic: read_flash, reference: estimate}
  develop_flash:
    pipeline: develop
    inline: true
    suffix: _flash
    inputs: {raw: profile_flash}
    skip: [lens, estimate]  # it has the first frame's PSFs and leak
    settings:
      restore.rounds: 3  # with one bright band there is little aliasing to remove
      restore.smoothness: 0.4  # a guide should be sharp rather than clean
  guide:
    stage: infrared_guide
    inputs: {image: restore, flash: restore_flash, mosaic: saturation}
  shadow:
    stage: detect_glints
    inputs: {image: restore, guide: guide}
  denoise:
    stage: denoise
    inputs: {image: restore, guide: guide, shadow: shadow, mosaic: saturation}
    settings: {network: 0.3}
  flash_infrared:
    stage: pass_if_present
    inputs: {image: guide, required: restore_flash}
  best_infrared:
    stage: prefer_if_present
    inputs: {image: denoise, preferred: flash_infrared}
outputs:
  image: develop.image
  bands: denoise
  infrared_image: develop.infrared_image
