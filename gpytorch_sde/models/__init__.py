"""A ready Gaussian process model, and its likelihoods."""
