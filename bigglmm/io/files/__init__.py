"""Whole files on a disk or in a store, written so that a failure loses nothing."""
