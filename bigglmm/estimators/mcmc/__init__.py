"""Samplers and Monte Carlo estimators on a site problem."""
