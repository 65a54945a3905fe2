"""The likelihood and the priors, at one resolution."""
