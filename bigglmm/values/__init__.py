"""Levels, ids and dates as people write them."""
