version: 1
description: A steady, denoised stream from raw frames. No frame depends on a later one.
inputs:
  raw: {help: "The frames: one dump, an array, a folder, or - for a pipe.", folder: true}
nodes:
  read:
    stage: read_raw_frames
    inputs: {source: raw, sensor: sensor}
    settings: {saturation_interval: 32, whole_brackets: false}
  defects:
    stage: correct_listed_defects
    inputs: {mosaic: read}
  banding:
    stage: correct_banding
    inputs: {mosaic: defects}
    settings: {detect: false}
  shading:
    stage: correct_shading
    inputs: {mosaic: banding}
  survey:
    stage: survey_scene
    inputs: {mosaic: shading}
  estimate:
    stage: follow_profile
    inputs: {mosaic: shading, survey: survey}
  restore:
    stage: restore_linear
    inputs: {mosaic: estimate}
    settings: {smoothness: 0.4}  # the later frames remove the rest of the noise
  denoise:
    stage: denoise_temporal
    inputs: {image: restore, mosaic: estimate, survey: survey}
  meter:
    stage: meter_stream
    inputs: {mosaic: estimate, survey: survey, image: denoise}
  false_colour:
    stage: map_chroma
    inputs: {image: denoise, mosaic: estimate, metering: meter}
  render:
    stage: render_stream
    inputs: {image: denoise, metering: meter, mosaic: estimate, chroma: false_colour}
  render_infrared:
    stage: render_infrared_stream
    inputs: {image: denoise, metering: meter}
  frame_log:
    stage: log_frame
    inputs: {survey: survey, metering: meter}
outputs:
  image: render
  bands: denoise
  infrared_image: render_infrared
  frames: frame_log
