"""Carrying the uncertainty of the variances into intervals (Satterthwaite, 1946; Kackar and Harville, 1984)."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.posterior import Posterior
from bigglmm.system.solution import Solution
from bigglmm.system.system import solve

_MOST_DF = 1e7


def _variances(solution: Solution, v: Floats) -> Floats:
    """Of all of x, with the coefficients in the user's units."""
    model, space = solution.model, solution.space
    gram = solution.gram.scaled(space.dispersion(solution.v) / space.dispersion(v))
    factored = solution.factored.system.factor(v, gram)
    inner = Posterior(factored, factored.joint.covariance).variances[: model.m]
    return np.append(inner, np.einsum("ij,ij->i", model.to_user @ factored.joint.covariance, model.to_user)) + 1e-300


def _unbounded_means(solution: Solution) -> Floats:
    """What a Leroux field at lambda = 1 would add to each variance, were lambda lower by 1 / sqrt(areas)."""
    model, gram, added = solution.model, solution.gram, np.zeros(len(solution.x))
    for structure, span, at in zip(model.structures, model.spans, solution.space.slices, strict=True):
        if structure.setting.centred and not solution.details["fixed"][at.start + 1]:
            constant = model.to_user @ np.linalg.solve(gram.corner, gram.cross[span].sum(0))
            added[span] = mean = solution.v[at.start] / np.sqrt(structure.size)
            added[model.m :] += constant**2 * mean
    return added


def widened(solution: Solution, spread: Floats, score: Floats) -> Solution:
    """Adds the degrees of freedom, and the factor on the standard error, of each coefficient and each effect."""
    model, space, v, factored = solution.model, solution.space, solution.v, solution.factored
    here, slopes = _variances(solution, v), np.zeros((len(v), len(solution.x)))
    for i in np.flatnonzero(spread.diagonal() > 0):
        h = 1e-3 * min(np.sqrt(spread[i, i]), space.room(v)[i])
        with suppress(NotPositive):
            slopes[i] = (_variances(solution, v + h * np.eye(len(v))[i]) - here) / h / here
    # Below 2 degrees of freedom, intervals would be wider than the data warrant.
    df = 2 / np.clip(np.einsum("ia,ij,ja->a", slopes, spread, slopes), 2 / _MOST_DF, 1)
    directions = factored.priors.directions(np.where(model.random, score, 0))
    moves = (directions - solve(factored.joint, solution.gram.times(directions))) * model.random[:, None]
    unbounded = _unbounded_means(solution) / here
    scale = np.sqrt(1 + unbounded + np.einsum("ai,ij,aj->a", moves, spread[: space.k, : space.k], moves) / here)
    df[model.m :][unbounded[model.m :] > 0.02] = 2
    at = model.positions[solution.shown]
    own = [np.append(df, _MOST_DF)[at], np.append(scale, 1)[at]]
    return replace(solution, details={**solution.details, "t": own, "effects_t": [df[: model.m], scale[: model.m]]})
