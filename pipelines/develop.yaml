version: 1
description: A finished picture from one raw frame.
inputs:
  raw: {help: "A camera raw, or any mosaic together with --sensor."}
  depth: {help: "Metres per pixel, to choose PSFs by.", optional: true}
nodes:
  read:
    stage: read_raw
    inputs: {source: raw, sensor: sensor}
  defects:
    stage: correct_defects
    inputs: {mosaic: read}
  banding:
    stage: correct_banding
    inputs: {mosaic: defects}
  shading:
    stage: correct_shading
    inputs: {mosaic: banding}
  read_depth:
    stage: read_image
    inputs: {source: depth}
    settings: {colour: keep}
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
    stage: restore_learned
    inputs: {mosaic: saturation}
  colour:
    stage: to_srgb
    inputs: {image: restore}
  night:
    stage: night_mode
    inputs: {image: colour, mosaic: saturation}
  exposure:
    stage: auto_exposure
    inputs: {image: night, mosaic: saturation}
    settings: {brighten: 1, darken: 1.5}
  fringes:
    stage: defringe
    inputs: {image: exposure}
  sharpen:
    stage: sharpen
    inputs: {image: fringes}
  black:
    stage: set_black_point
    inputs: {image: sharpen}
  contrast:
    stage: adjust_contrast
    inputs: {image: black}
  chroma:
    stage: adjust_saturation
    inputs: {image: contrast}
  tone:
    stage: tone_map
    inputs: {image: chroma}
    settings: {keep_colour: 0.7}
  render_infrared:
    stage: render_infrared
    inputs: {image: restore}
outputs:
  image: tone
  bands: restore
  infrared_image: render_infrared
