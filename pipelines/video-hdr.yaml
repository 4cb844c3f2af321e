version: 1
description: An HDR stream from a camera that takes long and short exposures by turns.
inputs:
  raw: {help: "The frames: one dump, an array, a folder, or - for a pipe.", folder: true}
nodes:
  read:
    stage: read_raw_frames
    inputs: {source: raw, sensor: sensor}
    settings: {whole_brackets: false}
  pair:
    stage: pair_exposures
    inputs: {frames: read}
  video:
    pipeline: video
    inline: true
    skip: [read]
    inputs:
      raw: pair.long
      false_colour.image: compress
      render.image: compress
      render.metering: compress.metering
      render.mosaic: shading_short  # only what clips there too is white
      render_infrared.image: merge
      render_infrared.metering: compress.metering
  profile_short:
    stage: share_profile
    inputs: {mosaic: pair.short, reference: estimate}
  video_short:
    pipeline: video
    inline: true
    suffix: _short
    skip: [read, estimate]  # it has the long frames' PSFs and leak
    inputs: {raw: profile_short}
  merge:
    stage: merge_exposures
    inputs: {image: denoise, short: denoise_short, mosaic: estimate, motion: denoise_short.motion}
  compress:
    stage: compress_range
    inputs: {image: merge, metering: meter, short: shading_short}
outputs:
  image: video.image
  bands: merge
  infrared_image: video.infrared_image
  frames: video.frames
