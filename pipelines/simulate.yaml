version: 1
description: A scene through a sensor, to a raw frame and its ground truth; see `isp simulate`.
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
outputs:
  raw: readout.raw
  truth: readout.truth
  frames: readout.frames
  shadow: light.shadow
