"""The prior over CARMA models, and samplers of the posterior."""
