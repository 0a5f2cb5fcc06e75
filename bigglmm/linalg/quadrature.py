"""Means over a normal distribution."""

import numpy as np

from bigglmm.arrays import Floats


def normal_nodes(count: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Hermite nodes and weights for a standard normal. The weights sum to 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
