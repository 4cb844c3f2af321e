version: 1
description: "`video` with the corrections and the learned restorer of `develop`; not for live use."
inputs:
  raw: {help: "The frames: one dump, an array, a folder, or - for a pipe.", folder: true}
nodes:
  video:
    pipeline: video
    inline: true
    inputs: {raw: raw, restore.mosaic: saturation, render.mosaic: saturation}
    settings:
      defects.stage: correct_defects
      banding.detect: true
      restore.stage: restore_learned
      restore.smoothness: 0.4  # the later frames remove the rest of the noise
      false_colour.strength: 0.4  # the network leaves little
  saturation:
    stage: inpaint_saturation
    inputs: {mosaic: estimate}
outputs:
  image: video.image
  bands: video.bands
  infrared_image: video.infrared_image
  frames: video.frames
