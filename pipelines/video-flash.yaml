version: 1
description: Colour and IR streams from a camera that fires its IR flash on alternate frames.
inputs:
  raw: {help: "The frames: one dump, an array, a folder, or - for a pipe.", folder: true}
nodes:
  read:
    stage: read_raw_frames
    inputs: {source: raw, sensor: sensor}
    settings: {saturation_interval: 32, whole_brackets: false}
  pair:
    stage: pair_flash_frames
    inputs: {frames: read}
  video:
    pipeline: video
    inline: true
    skip: [read]
    inputs:
      raw: pair.ambient
      false_colour.image: fade
      render.image: fade
      frame_log.metering: darkness.metering
    settings: {restore.smoothness: 0.1}  # `guided` removes the rest of the noise
  profile_flash:
    stage: share_profile
    inputs: {mosaic: pair.lit, reference: estimate}
  video_flash:
    pipeline: video
    inline: true
    suffix: _flash
    skip: [read, estimate]  # it has the ambient frames' PSFs and leak
    inputs: {raw: profile_flash}
    settings: {meter.mode: monochrome, meter.white_balance: [1, 1, 1]}  # only its I band is shown
  guide:
    stage: align_flash
    inputs: {flash: denoise_flash, motion: denoise_flash.motion}
  averaged:
    stage: averaged_mosaic
    inputs: {image: denoise, mosaic: estimate, history: denoise.state}
    settings: {blur: false}
  guided:
    stage: denoise_by_guided_filter
    inputs: {image: denoise, guide: guide, mosaic: averaged}
  fade:
    stage: fade_guided
    inputs: {image: denoise, guided: guided, mosaic: averaged}
  darkness:
    stage: fade_to_infrared
    inputs: {image: video.image, infrared: video_flash.infrared_image, metering: meter}
  subtract:
    stage: subtract_ambient
    inputs: {flash: denoise_flash, image: denoise, motion: denoise_flash.motion}
outputs:
  image: darkness
  bands: fade
  infrared: subtract
  infrared_image: video_flash.infrared_image
  frames: video.frames
