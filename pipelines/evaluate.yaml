version: 1
description: From a scene to a score, through a simulated sensor and `develop`.
inputs:
  scene_file: {help: "A picture, cube or table; without it, set scene.name.", optional: true}
  nir: {help: The NIR picture that goes with an RGB picture., optional: true}
  spectrum: {help: "A CSV of the light's power; without it, set light.source.", optional: true}
nodes:
  scene:
    stage: make_scene
    inputs: {sensor: sensor, file: scene_file, nir: nir}
  light:
    stage: illuminate
    inputs: {scene: scene, sensor: sensor, spectrum: spectrum}
  optics:
    stage: form_image
    inputs: {radiance: light, sensor: sensor}
  readout:
    stage: read_out
    inputs: {rates: optics.rates, sharp: optics.sharp}
  defects:
    stage: correct_defects
    inputs: {mosaic: readout.raw}
  shading:
    stage: correct_shading
    inputs: {mosaic: defects}
  saturation:
    stage: inpaint_saturation
    inputs: {mosaic: shading}
  restore:
    stage: restore
    inputs: {mosaic: saturation}
  colour:
    stage: to_srgb
    inputs: {image: restore}
  exposure:
    stage: auto_exposure
    inputs: {image: colour}
  tone:
    stage: tone_map
    inputs: {image: exposure}
  psnr:
    stage: psnr
    inputs: {image: restore, truth: readout.truth}
  ssim:
    stage: ssim
    inputs: {image: restore, truth: readout.truth}
  colour_error:
    stage: colour_error
    inputs: {image: restore, truth: readout.truth}
  infrared_leak:
    stage: infrared_leak
    inputs: {image: restore, truth: readout.truth}
  gradient_error:
    stage: gradient_error
    inputs: {image: restore, truth: readout.truth}
  mtf50:
    stage: mtf50
    inputs: {image: restore}
  patch_snr:
    stage: patch_snr
    inputs: {image: restore}
outputs:
  image: tone
  bands: restore
  truth: readout.truth
  psnr: psnr
  ssim: ssim
  colour_error: colour_error
  infrared_leak: infrared_leak
  gradient_error: gradient_error
  mtf50: mtf50
  patch_snr: patch_snr
