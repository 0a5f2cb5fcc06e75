"""Expectation propagation (Minka, 2001): a normal distribution of the effects with the right two moments."""
