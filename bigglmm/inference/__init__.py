"""Errors, intervals and cautions for any solution."""
