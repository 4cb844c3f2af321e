version: 1
description: Sharpen with a kernel that is only roughly known, without ringing.
inputs:
  image: {help: "The blurred picture."}
  kernel: {help: "The kernel; without it, a Gaussian.", optional: true}
nodes:
  read:
    stage: read_image
    inputs: {source: image}
    settings: {floats: display}
  read_kernel:
    stage: read_image
    inputs: {source: kernel}
    settings: {colour: keep}
  deconvolve:
    stage: deconvolve
    inputs: {image: read, kernel: read_kernel}
outputs:
  image: deconvolve
