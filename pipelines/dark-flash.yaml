version: 1
description: A dim RGB-IR frame, denoised with the help of its IR band or of an IR flash frame.
inputs:
  raw: {help: The frame whose colours are wanted.}
  flash: {help: The same view lit by an infrared flash., optional: true}
  depth: {help: "Metres per pixel, to choose PSFs by.", optional: true}
nodes:
  develop:
    pipeline: develop
    inline: true
    inputs: {raw: raw, depth: depth, colour.image: denoise}
    settings: {restore.denoise: 0.5, restore.smoothness: 0.4}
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
  guide:
    stage: infrared_guide
    inputs: {image: restore, flash: restore_flash}
  denoise:
    stage: denoise
    inputs: {image: restore, guide: guide}
outputs:
  image: develop.image
  bands: denoise
