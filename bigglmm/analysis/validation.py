"""Each site predicted from all the others."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bigglmm.analysis import tables
from bigglmm.analysis.sampling import at_estimates
from bigglmm.fitting.reopening import Origin
from bigglmm.laplace import scores
from bigglmm.sites.mode import find_mode
from bigglmm.sites.terms import Cells
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


def cross_validate(solution: Solution, origin: Origin) -> pd.DataFrame:
    import pandas as pd

    with origin.executor() as executor:
        _, small, k = at_estimates(solution, origin, executor, "cross_validate")
    family, normal = solution.model.family, find_mode(small, small.start)
    mean, variance = scores.without_each_site(normal, second_order=solution.method not in ("pql", "laplace", "la1"))
    variance, at, site = np.maximum(variance, 1e-20), np.flatnonzero(small.counts[1]), small.site
    if small.summarised:  # a site's rows are then taken at their mean
        total, weight, fitted = small.counts[:, site]
        eta = family.link.link(fitted / weight) + (mean - small.b0)[site]
    else:
        assert isinstance(small.terms, Cells)
        total, weight, eta = small.terms.total, small.terms.weight, small.eta(normal.beta, mean)
    predicted = scores.mean_response(family.link.inverse, eta, variance[site])
    found = np.full((3, len(at)), np.nan)
    if family.takes_trials:
        found = small.by_site(np.column_stack(scores.binary_scores(total, weight, predicted)))[at].T
    elif family.merge == "exposure":
        found[:] = scores.count_scores(
            small.counts[0, at], np.log(small.by_site(weight * np.exp(eta))[at]), variance[at]
        )
    columns = {"observed": small.counts[0, at], "expected": small.by_site(weight * predicted)[at]}
    columns |= {"effect": mean[at], "se": np.sqrt(variance[at])}
    columns |= dict(zip(scores.Scores._fields, found, strict=True))
    return pd.DataFrame(columns, tables.level_index(solution.model.structures[k])[at])
