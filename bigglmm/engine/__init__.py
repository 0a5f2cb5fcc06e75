"""Passes over chunks, and the solvers that use them."""
