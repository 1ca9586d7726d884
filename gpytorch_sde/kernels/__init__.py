"""GPyTorch kernels of state-space processes."""
