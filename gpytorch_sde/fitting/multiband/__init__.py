"""Joint fits of several series that follow one process.

Band b shows ``mean_b(t) + amplitude_b f(t - lag_b)`` plus its own white noise. Given the amplitudes, noises
and lags, all bands are one ordinary series, to which the ladder and the evidence apply unchanged.
"""
