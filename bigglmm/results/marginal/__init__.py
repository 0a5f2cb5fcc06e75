"""Estimated marginal means, as in emmeans, and average marginal effects, as in marginaleffects."""
