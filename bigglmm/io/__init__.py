"""Rows, graphs and outputs, on a disk or behind a URL."""
