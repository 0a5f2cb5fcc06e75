"""Penalised quasi-likelihood: block sweeps, and Fisher scoring for the variances."""
