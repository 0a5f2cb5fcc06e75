"""Uncertainty beyond Wald's intervals: profile likelihoods, the parametric bootstrap, and draws of the effects."""
