"""The fitter: screening, the searches for maxima and cycles, selection, and the results that it returns."""
