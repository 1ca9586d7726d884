"""The fitter: its inputs, starts, order ladder, selection and result."""
