"""Covariance structures and neighbour graphs."""
