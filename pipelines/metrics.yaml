version: 1
description: Measure a picture, against its ground truth if there is one.
inputs:
  image: {help: "The picture."}
  truth: {help: "Its ground truth.", optional: true}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
  read_truth:
    stage: read_image
    inputs: {source: truth}
  psnr:
    stage: psnr
    inputs: {image: read, truth: read_truth}
  ssim:
    stage: ssim
    inputs: {image: read, truth: read_truth}
  colour_error:
    stage: colour_error
    inputs: {image: read, truth: read_truth}
  infrared_leak:
    stage: infrared_leak
    inputs: {image: read, truth: read_truth}
  gradient_error:
    stage: gradient_error
    inputs: {image: read, truth: read_truth}
  texture_retention:
    stage: texture_retention
    inputs: {image: read, truth: read_truth}
  false_colour:
    stage: false_colour
    inputs: {image: read, truth: read_truth}
  zipper:
    stage: zipper
    inputs: {image: read, truth: read_truth}
  mtf50:
    stage: mtf50
    inputs: {image: read}
  patch_snr:
    stage: patch_snr
    inputs: {image: read}
outputs:
  psnr: psnr
  ssim: ssim
  colour_error: colour_error
  infrared_leak: infrared_leak
  gradient_error: gradient_error
  mtf50: mtf50
  patch_snr: patch_snr
  texture_retention: texture_retention
  false_colour: false_colour
  zipper: zipper
