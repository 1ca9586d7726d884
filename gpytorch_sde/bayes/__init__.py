"""The likelihoods of a series or a pair, the priors over their models, and samplers of the posterior."""
