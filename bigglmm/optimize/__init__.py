"""Searches for a maximum, a mode or a fixed point."""
