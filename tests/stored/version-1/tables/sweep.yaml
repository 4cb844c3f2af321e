version: 1
description: Every key of a sweep.
pipeline: evaluate
sensor: sensor.yaml
inputs: {}
settings: {scene.width: 32, scene.height: 24}
grid:
  sensor.noise.read_noise: [1, 5]
  method:
    quick: {restore.stage: restore_direct}
    plain: {restore.stage: demosaic_sequential}
plot: {x: method, metrics: [psnr_RGB]}
