"""Carrying the uncertainty of the variances into intervals (Satterthwaite, 1946; Kackar and Harville, 1984)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import Note
from bigglmm.inference.identification import estimable
from bigglmm.inference.last import LastPass
from bigglmm.inference.means import constant_of, settle_means
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.optimize import maximize
from bigglmm.system.posterior import Posterior
from bigglmm.system.problem import Problem
from bigglmm.system.records import Details
from bigglmm.system.solution import Solution
from bigglmm.system.system import Factored, solve

NORMAL = 1e7
"""The degrees of freedom from which t is taken as normal."""
MATTERS = 0.02  # the share of a variance from which what is added to it sets the degrees of freedom
_MANY = 5000  # effects, from which the degrees of freedom are too many for a second difference to matter
_EFFECTS_SHARE = 2 / 3  # of a lost mean's variance; with all of it, simulated risks were covered 96 to 98% of the time
_SURE = 10  # standard errors from 1, beyond which ML's lambda leaves the mean's variance within a tenth


class Mean(NamedTuple):
    """What the errors of the coefficients leave out of a field's mean.

    direction: the reported coefficients that add 1 to every row. added: the variance along it. df: of the total.
    """

    direction: Floats
    added: float
    df: float


def freedom(solution: Solution, variances: Callable[[Factored], Floats], sharp: Floats | None = None) -> Floats:
    """The degrees of freedom of some variances, given as a function of the factors at any v.

    sharp: their values, if that function serves only for their slopes.
    """
    space, v, spread = solution.space, solution.v, solution.details["spread"]
    blurred = solution.factored.system.is_iterative  # slopes then need the same probes at both ends
    here: Floats = variances(solution.factored) + 1e-300 if sharp is None or blurred else sharp
    slopes = np.zeros((len(v), len(here)))

    def moved(i: int, h: float) -> Floats:
        at = v + h * np.eye(len(v))[i]
        return variances(
            solution.factored.system.factor(at, solution.gram.scaled(space.dispersion(v) / space.dispersion(at)))
        )

    for i in np.flatnonzero(spread.diagonal() > 0).tolist():
        h = 3e-3 * min(np.sqrt(spread[i, i]), space.room(v)[i])
        with suppress(NotPositive):
            slope = (moved(i, h) - here) / h
            slopes[i] = slope if len(solution.x) > _MANY else (slope + (here - moved(i, -h)) / h) / 2
    slopes /= here if sharp is None else sharp
    # A mean square has at least 1. Near a field's limit the formula is far too low, and simulation supports 2.
    least = 1 if all(structure.independent for structure in solution.model.structures) else 2
    return 2 / np.clip(np.einsum("ia,ij,ja->a", slopes, spread, slopes), 2 / NORMAL, 2 / least)


def _in_user_units(factored: Factored, sharp: bool = False) -> Floats:
    model, covariance = factored.model, factored.joint.covariance
    inner = Posterior(factored, covariance, sharp=sharp).variances[: model.m]
    return np.append(inner, np.einsum("ij,ij->i", model.to_user @ covariance, model.to_user))


def _unbinding(solution: Solution) -> list[tuple[int, int]]:
    """The terms whose mean may have no bound, each with the position in v of the free parameter that decides it."""
    space, terms = solution.space, enumerate(solution.model.structures)
    found = [(k, space.find(s.name, s.unbinds_mean, "")) for k, s in terms if s.unbinds_mean is not None]
    return [(k, i) for k, i in found if solution.model.has_intercept and not solution.details["fixed"][i]]


def _direction(solution: Solution, k: int) -> Floats:
    direction = np.nan_to_num(solution.model.coefficients(constant_of(solution, k)))[solution.shown]
    return np.where(np.abs(direction) > 1e-6, direction, 0)


def _with_mean(solution: Solution, mean: Mean, df: Floats) -> Details:
    share = mean.added * mean.direction**2 / np.where(solution.bse > 0, solution.bse, 1) ** 2
    own = [np.where(share > MATTERS, np.minimum(mean.df, df), df), np.sqrt(1 + share)]
    return Details(t=own, mean=mean)


def _by_variances(solution: Solution, last: LastPass) -> Details:
    """The degrees of freedom, and the factor on the standard error, of each coefficient and each effect."""
    model, space, factored = solution.model, solution.space, solution.factored
    here = _in_user_units(factored, sharp=True) + 1e-300
    df = freedom(solution, _in_user_units, here)
    mode = last.working(factored.system, space)(solution.v)
    directions = mode.factored.priors.directions(mode.a, last.x + mode.step)
    moves = (directions - solve(factored.joint, solution.gram.times(directions))) * model.random[:, None]
    added = np.einsum("ai,ij,aj->a", moves, solution.details["spread"][: space.k, : space.k], moves)
    mean = Mean(np.zeros(len(solution.shown)), 0.0, 2.0)
    for k, _ in _unbinding(solution):
        if model.structures[k].setting.centred:  # as much as lambda would add, were it lower by 1 / sqrt(areas)
            own = solution.v[space.slices[k].start] / np.sqrt(model.structures[k].size)
            added[model.spans[k]] += _EFFECTS_SHARE * own
            mean = Mean(_direction(solution, k), mean.added + own, 2.0)
    # What is added counts as known, which raises the degrees of freedom. An effect that is held at 0 stays there.
    factor = (1 + added / np.where(here > 1e-100 * added, here, np.inf))[: model.m]
    effects = Details(effects_t=[np.minimum(df[: model.m] * factor**2, NORMAL), np.sqrt(factor)])
    if not model.reml:
        return effects
    return effects | _with_mean(solution, mean, np.append(df, NORMAL)[model.positions[solution.shown]])


def _as_by_reml(problem: Problem, solution: Solution, last: LastPass) -> Details:
    """ML takes a field's mean as known, and so underrates its variance. REML on the last working model does not."""
    model, spread, found = replace(solution.model, reml=True), solution.details["spread"], _unbinding(solution)
    if all(1 - solution.v[i] > _SURE * np.sqrt(spread[i, i]) > 0 for _, i in found):
        return Details()
    for k, _ in found:
        model = model.with_setting(k, centred=True)
    other = replace(problem, model=model)
    working = last.working(other.system, other.space)
    best = maximize(working, np.clip(solution.v, other.space.lower, other.space.upper), working.region, 0.02, 30)
    factored, details = best.point.factored, solution.details.copy()
    details["spread"] = estimable(working.region, best.v, best.point.scoring)[0]
    x, covariance = last.x + best.point.step, factored.joint.covariance
    reml = replace(solution, model=model, x=x, v=best.v, gram=factored.gram, covariance=covariance, details=details)
    reml = settle_means(other, replace(reml, known=factored, conditional=None))
    direction = _direction(solution, found[0][0])
    j = int(np.argmin(np.where(direction != 0, np.nan_to_num(solution.bse, nan=np.inf), np.inf)))
    df, scale = (own[j] for own in _by_variances(reml, last)["t"])
    added = max((reml.bse[j] * scale) ** 2 - solution.bse[j] ** 2, 0) / direction[j] ** 2
    own = _with_mean(solution, Mean(direction, float(added), float(df)), np.full(len(direction), NORMAL))
    return own if (own["t"][0] < NORMAL).any() else Details()


def widen(problem: Problem, solution: Solution, last: LastPass) -> tuple[Solution, list[Note]]:
    """With what its tests and intervals need beyond the normal distribution."""
    model, space, details, notes = solution.model, problem.space, Details(), []
    if not model.structures:
        if model.family.has_dispersion and not space.fixed[0]:
            # Whatever estimate the errors hold, the tests take Pearson's, on the residual degrees of freedom.
            own = solution.details["df_resid"], np.sqrt(solution.dispersion / space.dispersion(solution.v))
            details["t"] = [np.full(len(solution.shown), value) for value in own]
    elif np.isfinite(solution.details["spread"]).all():
        with suppress(NotPositive):
            if model.reml or solution.conditional is not None:
                details |= _by_variances(solution, last)
            if not model.reml and _unbinding(solution):
                details |= _as_by_reml(problem, solution, last)
        if "t" in details:
            text = "Under REML, intervals and p-values use Satterthwaite's t, for the variances' uncertainty."
            by_ml = (
                "ML underrates the variance of a field's mean, so the intercept's interval and p-value are widened to "
                "those of REML. Its standard error is ML's, and the risks' intervals are a little short."
            )
            notes.append(Note(text if model.reml else by_ml))
    return replace(solution, details=solution.details | details), notes
