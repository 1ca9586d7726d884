"""Linear-time training, prediction and cross-validation inside GPyTorch: exact, or by Gaussian sites."""
