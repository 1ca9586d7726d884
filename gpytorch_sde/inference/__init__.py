"""Exact linear-time training, prediction and cross-validation inside GPyTorch."""
