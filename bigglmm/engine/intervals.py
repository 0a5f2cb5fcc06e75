"""Carrying the uncertainty of the variances into the coefficients' intervals (Satterthwaite, 1946)."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.engine.solution import Solution
from bigglmm.linalg.factor import NotPositive

_MOST_DF = 1e7


def _variances(solution: Solution, v: Floats) -> Floats:
    model, space = solution.model, solution.space
    gram = solution.gram.scaled(model.family.dispersion(solution.psi) / model.family.dispersion(space.psi(v)))
    return np.einsum(
        "ij,ij->i", model.to_user @ solution.factored.system.factor(v, gram).joint.covariance, model.to_user
    )


def _unbounded_means(solution: Solution) -> Floats:
    """What a Leroux field at lambda = 1 would add to each variance, were lambda lower by 1 / sqrt(areas)."""
    model, gram, added = solution.model, solution.gram, np.zeros(solution.model.p)
    for structure, span, at in zip(model.structures, model.spans, solution.space.slices, strict=True):
        if structure.setting.centred and not solution.details["fixed"][at.start + 1]:
            constant = model.to_user @ np.linalg.solve(gram.corner, gram.cross[span].sum(0))
            added += constant**2 * solution.v[at.start] / np.sqrt(structure.size)
    return added


def widened(solution: Solution, spread: Floats) -> Solution:
    """Adds each reported coefficient's degrees of freedom, and the factor on its standard error."""
    model, space, v = solution.model, solution.space, solution.v
    here, slopes = _variances(solution, v), np.zeros((len(v), model.p))
    for i in np.flatnonzero(spread.diagonal() > 0):
        h = 1e-3 * min(
            np.sqrt(spread[i, i]),
            space.upper[i] - v[i],
            v[i] - space.lower[i],
            1 if space.kinds[i] == "log" else np.inf,
        )
        with suppress(NotPositive):
            slopes[i] = (_variances(solution, v + h * np.eye(len(v))[i]) - here) / h / here
    df = 2 / np.maximum(np.einsum("ia,ij,ja->a", slopes, spread, slopes), 2 / _MOST_DF)
    scale = np.sqrt(1 + _unbounded_means(solution) / here)
    df = np.where(scale > 1.01, 2, np.maximum(df, 2))  # below 2, intervals would be wider than the data warrant
    at = model.positions[solution.shown] - model.m
    own = [
        np.where(at >= 0, np.append(values, fill)[at.clip(0)], fill) for values, fill in ((df, _MOST_DF), (scale, 1))
    ]
    return replace(solution, details={**solution.details, "t": own})
