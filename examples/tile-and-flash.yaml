version: 1
description: Which tile and which flash give the better colours, from 1 to 1000 lux?
pipeline: evaluate-flash
sensor: rgbir-4x4
settings:
  scene.width: 320
  scene.height: 240
  readout.exposure: 0.008
grid:
  tile:
    2×2: {sensor.cfa: [BG, IR]}
    4×4: {sensor.cfa: [BGRG, GIGI, RGBG, GIGI]}
  flash:
    850 nm: {light_flash.flash_wavelength: 850, sensor.optics.filter: dual-850}
    940 nm: {light_flash.flash_wavelength: 940, sensor.optics.filter: dual-940}
  light.lux, light_flash.lux: [1, 10, 100, 1000]
  readout.seed: [0, 1]
plot: {metrics: [psnr_RGB, colour_accuracy]}
