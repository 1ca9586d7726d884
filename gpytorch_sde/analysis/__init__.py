"""Spectra, peaks, residual tests and scores."""
