"""Covariance matrices of state-space processes, as LinearOperator objects."""
