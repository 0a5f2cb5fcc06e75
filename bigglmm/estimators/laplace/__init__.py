"""Laplace-type estimators on a site problem."""
