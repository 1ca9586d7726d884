"""Ready Gaussian process models, exact and variational, with their likelihoods."""
