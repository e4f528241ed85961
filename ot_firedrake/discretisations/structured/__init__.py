"""The forms as generated stencil kernels on strips of pixels, which need no mesh of the image."""
