version: 1
description: One picture from several raw frames, hand-held or bracketed, as at the middle one.
inputs:
  raw: {help: "The frames: one dump, an array, a multi-page TIFF or a folder.", folder: true}
  flash: {help: The middle frame's view lit by an infrared flash., optional: true}
  depth: {help: "Metres per pixel of the middle frame, to choose PSFs by.", optional: true}
nodes:
  read:
    stage: read_raw_frames
    inputs: {source: raw, sensor: sensor}
  reference:
    stage: middle_frame
    inputs: {frames: read}
  merge:
    stage: merge_frames
    inputs: {frames: read, reference: estimate}
    settings: {corrections: [correct_defects, correct_banding]}
  dark_flash:  # for `develop`, and the flash frame's way to `guide` and `shadow`
    pipeline: dark-flash
    inline: true
    inputs:
      raw: reference
      flash: flash
      depth: depth
      saturation.mosaic: merge.mosaic
      restore.samples: merge.samples
      restore.flash: read_flash  # with it, more is left for the guided denoiser
      colour.image: result
      best_infrared.image: result
    settings: {restore.stage: restore_merged, restore.network: 0.45}
  to_guide:  # without a flash frame, this and the guided denoiser are left out
    stage: pass_if_present
    inputs: {image: restore, required: restore_flash}
  denoise:  # on the picture, since one mosaic cannot hold all that a shaken burst has measured
    stage: denoise
    inputs: {image: to_guide, guide: guide, shadow: shadow}
  result:
    stage: prefer_if_present
    inputs: {image: restore, preferred: denoise}
outputs:
  image: dark_flash.image
  bands: result
  infrared_image: dark_flash.infrared_image
