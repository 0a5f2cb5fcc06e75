"""Passes over the chunks: parameters go out, and sums come back."""
