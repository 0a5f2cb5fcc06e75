"""A solution applied to new rows."""
