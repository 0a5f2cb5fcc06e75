"""Comparing fits: which likelihoods can be compared, which models are nested, and the table of their tests."""
