"""Descriptions of processes, their polynomials and their state-space realisations."""
