version: 1
description: A dim RGB-IR frame, denoised with the help of its IR band or of an IR flash frame.
inputs:
  raw: {help: The frame whose colours are wanted.}
  flash: {help: The same view lit by an infrared flash., optional: true}
  depth: {help: "Metres per pixel, to choose PSFs by.", optional: true}
nodes:
  read:
    stage: read_raw
    inputs: {source: raw, sensor: sensor}
  defects:
    stage: correct_defects
    inputs: {mosaic: read}
  shading:
    stage: correct_shading
    inputs: {mosaic: defects}
  read_depth:
    stage: read_image
    inputs: {source: depth}
  lens:
    stage: select_psf
    inputs: {mosaic: shading, depth_map: read_depth}
  estimate:
    stage: estimate_profile
    inputs: {mosaic: lens}
  saturation:
    stage: inpaint_saturation
    inputs: {mosaic: estimate}
  restore:
    stage: restore
    inputs: {mosaic: saturation}
    settings: {denoise: 0.5, smoothness: 0.4}
  read_flash:
    stage: read_raw
    inputs: {source: flash, sensor: sensor}
  profile_flash:
    stage: share_profile
    inputs: {mosaic: read_flash, reference: estimate}
  defects_flash:
    stage: correct_defects
    inputs: {mosaic: profile_flash}
  shading_flash:
    stage: correct_shading
    inputs: {mosaic: defects_flash}
  saturation_flash:
    stage: inpaint_saturation
    inputs: {mosaic: shading_flash}
  restore_flash:
    stage: restore
    inputs: {mosaic: saturation_flash}
  guide:
    stage: infrared_guide
    inputs: {image: restore, flash: restore_flash}
  denoise:
    stage: denoise
    inputs: {image: restore, guide: guide}
  colour:
    stage: to_srgb
    inputs: {image: denoise}
  exposure:
    stage: auto_exposure
    inputs: {image: colour}
  tone:
    stage: tone_map
    inputs: {image: exposure}
outputs:
  image: tone
  bands: denoise
