"""The fit, and what is made from it."""
