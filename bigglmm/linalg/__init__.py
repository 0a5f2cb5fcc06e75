"""Factors, solves, log-determinants and selected inverses."""
