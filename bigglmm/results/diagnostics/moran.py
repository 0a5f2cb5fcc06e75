"""Moran's I of the areas' residuals."""

from __future__ import annotations

import math

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.covariance.graph import Neighbours
from bigglmm.results.diagnostics.flags import ALARM, TINY_VARIANCE
from bigglmm.system.records import Test
from bigglmm.values.labels import Finder

_ALARM = ALARM - 0.5  # standard deviations
_FEWEST_AREAS = 4  # for which the variance is defined


def morans_i(graph: Neighbours, areas: Array, residuals: Floats) -> dict[str, float] | None:
    """Return Moran's I with its one-sided test under randomisation (Cliff and Ord, 1981), or None if it has none.

    Neighbours have the weight 1. Areas without a finite residual are left out.
    """
    z = np.full(len(graph.ids), np.nan)
    z[Finder(graph.ids)(areas)] = residuals
    is_known = np.isfinite(z)
    edges = graph.edges[is_known[graph.edges].all(axis=1)]
    n = int(is_known.sum())
    if n < _FEWEST_AREAS or not len(edges) or not np.nanvar(z):
        return None
    z -= np.nanmean(z)

    # Cliff and Ord's sums of the weights. Each edge is listed once, and counts in both directions.
    s0 = 2.0 * len(edges)
    s1 = 4.0 * len(edges)
    s2 = 4.0 * (np.bincount(edges.ravel()) ** 2).sum()
    squares = np.nansum(z * z)
    kurtosis = n * np.nansum(z**4) / squares**2
    first, second = edges.T
    statistic = n / s0 * 2 * (z[first] @ z[second]) / squares

    expected = -1 / (n - 1)
    of_weights = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0 * s0)
    of_kurtosis = kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0 * s0)
    variance = (of_weights - of_kurtosis) / ((n - 1) * (n - 2) * (n - 3) * s0 * s0) - expected * expected
    z_score = float((statistic - expected) / np.sqrt(max(variance, TINY_VARIANCE)))
    return {"I": float(statistic), "expected": expected, "z": z_score, "pvalue": math.erfc(z_score / math.sqrt(2)) / 2}


def spatial_checks(graph: Neighbours, column: str, areas: Array, residuals: Floats) -> dict[str, Test]:
    """Return the check "moran" of the residuals of a column's areas, or no check if they have no Moran's I."""
    figures = morans_i(graph, areas, residuals)
    if figures is None:
        return {}
    flag = ""
    if figures["z"] > _ALARM:
        flag = f"Spatial correlation: the residuals of {column} have Moran's I {figures['I']:.2f}. Add a spatial term."
    return {"moran": Test(figures=figures, flag=flag)}
