"""Wald tests of linear hypotheses about the coefficients, and tests of smooths."""
