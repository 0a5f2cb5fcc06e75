"""Checks of a fitted model against its own rows, or against rows that it has not seen."""
