"""The working linear model at a fit's estimates, whose REML likelihood says how well its variances are known."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.covariance import Structure
from bigglmm.estimators.last_pass import LastPass
from bigglmm.linalg.dense import make_positive
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.records import Linearised
from bigglmm.system.solution import Solution
from bigglmm.system.system import System
from bigglmm.system.working import WorkingLikelihood, WorkingPoint

# A parameter with this many degrees of freedom widens a 95% interval by 0.06%, and with the second figure by 0.6%.
KNOWN, _KNOWN_IF_LARGE = 2000, 200
_LARGE_EFFECTS, _LARGE_WORK = 5000, 2e7  # the second is in multiplications of one factorization
_LARGE_MAP = 500  # areas


def is_large(solution: Solution) -> bool:
    """Returns whether the fit's system is too expensive to be factored dozens of times for its intervals."""
    system = solution.factored.system
    return solution.model.n_effects > _LARGE_EFFECTS or system.work > _LARGE_WORK or system.latent.is_huge


def space_of(solution: Solution, model: Model) -> ParameterSpace:
    """Returns the parameters of `model`, with those held that the fit held or that its data say nothing about."""
    space = ParameterSpace(model.structures, model.family, floor=solution.setup.floor)
    v, fitted = solution.theta, solution.space
    is_flat = (solution.uncertainty.cov_theta.diagonal() <= 0) & ~fitted.on_boundary(v)
    space.is_fixed = np.array(solution.setup.is_fixed, bool) | is_flat
    space.is_fixed[space.shapes] = True
    # These limits are models in their own right: one without a residual, and a random walk.
    space.is_fixed[space.n_covariance :] |= fitted.on_boundary(v)[space.n_covariance :]
    for structure, at in zip(solution.model.structures, space.slices, strict=True):
        if structure.setting.centred and structure.unbinds_mean is None:
            space.is_fixed[at] |= ~space.is_variance[at]
    return space


def shapes_of(space: ParameterSpace) -> Bools:
    """Flags the parameters in which the effects' covariance is not linear, such as a range or Leroux's lambda."""
    flags = np.zeros(len(space), bool)
    for structure, at in zip(space.structures, space.slices, strict=True):
        flags[at] = ~space.is_variance[at] & (not structure.independent)
    return flags


def large_fields(solution: Solution, space: ParameterSpace) -> Bools:
    """Flags the parameters of the terms that have shapes, if they have many levels or the system is large."""
    flags, shapes = np.zeros(len(space), bool), shapes_of(space)
    for structure, at in zip(space.structures, space.slices, strict=True):
        flags[at] = shapes[at].any() and (_is_large_map(structure) or is_large(solution))
    return flags


def _is_large_map(structure: Structure) -> bool:
    """Returns whether a term has so many areas that its likelihood is near a quadratic. Sites may share one patch."""
    return structure.term.is_areal and structure.size > _LARGE_MAP


def freedom_of(space: ParameterSpace, v: Floats, covariance: Floats) -> Floats:
    """Returns the degrees of freedom of a mean square that is as well known as each parameter is.

    The error is measured against the distance to the nearest bound, so a parameter on a boundary has none.
    """
    freedom = 2 * space.length_scales(v) ** 2 / np.maximum(covariance.diagonal(), 1e-200)
    freedom[space.on_boundary(v)] = 0
    freedom[space.is_fixed | space.idle(v)] = np.inf
    return freedom


def doubtful(solution: Solution, space: ParameterSpace, v: Floats, covariance: Floats) -> Bools:
    """Flags the parameters whose uncertainty can matter to an interval."""
    return freedom_of(space, v, covariance) < (_KNOWN_IF_LARGE if is_large(solution) else KNOWN)


def linearise(solution: Solution, last: LastPass) -> Linearised:
    """Returns the working model's data, as its mode and its score there.

    Only PQL's variances maximise the working likelihood. For any other method each term's share of the working
    response is scaled, and the residual sum of squares is set, so that the fit's own variances do.
    """
    model, v, factored = solution.model, solution.theta, solution.factored
    space = space_of(solution, model)
    dispersion = space.dispersion(v)
    step, score, _ = factored.newton(factored.joint, last.x, last.moments.score / dispersion)
    mode = last.x + step
    variances = np.where(space.is_variance, v, 0)[: space.n_covariance]
    observed = variances * (score @ factored.priors.directions(score, mode))
    expected = variances * factored.integrated.traces()
    is_estimated = ~(space.is_fixed | space.on_boundary(v))[: space.n_covariance]
    for span, at in zip(model.spans, space.slices, strict=True):
        wanted, found = expected[at] @ is_estimated[at], observed[at] @ is_estimated[at]
        if wanted > 0 and found > 0:
            mode[span] *= np.sqrt(wanted / found)
            score[span] *= np.sqrt(wanted / found)
    residual_freedom = last.nobs - model.reml * model.n_coefficients - expected.sum()
    return Linearised(
        mode=mode,
        score=score * dispersion,
        pearson=float(dispersion * residual_freedom),
        rows=float(last.nobs),
        centre=v,
        covariance=solution.uncertainty.cov_theta,
    )


def data_of(solution: Solution) -> Linearised:
    """Return the data of the working model of a fit that is known to have one."""
    assert solution.uncertainty.linearised is not None
    return solution.uncertainty.linearised


def working_model(solution: Solution, data: Linearised, centred: bool | None = None) -> WorkingLikelihood:
    """Returns the working model under REML.

    `centred` says whether a Leroux field leaves its mean to the intercept, and None leaves that as it is in the fit.
    The likelihood is the same either way, but only the centred form can be computed at lambda = 1, and only the other
    gives the variance of the intercept and the effects.
    """
    model = reml = replace(solution.model, reml=True)
    held = solution.setup.is_fixed
    for k, (structure, at) in enumerate(zip(reml.structures, solution.space.slices, strict=True)):
        names = [parameter.name for parameter in structure.parameters]
        is_free = structure.unbinds_mean is not None and not held[at.start + names.index(structure.unbinds_mean)]
        if is_free and model.has_intercept and centred not in (None, structure.setting.centred):
            model = model.with_setting(k, centred=centred)
    if model is reml:
        system = copy(solution.factored.system)
        system.model = model
    else:
        system = System(model, solution.gram.sparsity, solution.method.has_likelihood, solution.setup.seed)
    gram = solution.gram.scaled(solution.space.dispersion(solution.theta))
    moments = NormalEquations(data.score, gram, 0.0, data.pearson, 0.0, 0.0)
    return WorkingLikelihood(system, space_of(solution, model), moments, data.mode, data.rows)


def likelihood_of(solution: Solution, data: Linearised) -> WorkingLikelihood:
    """Returns the form of the working model in which its likelihood is explored."""
    return working_model(solution, data, None if is_large(solution) else True)


def overstatement(solution: Solution, point: WorkingPoint, covariance: Floats) -> Floats:
    """Returns by how many times the working model overstates the information on each parameter, and at least 1.

    It takes the working weights as known, though in small groups they move with the variances. `covariance` is the
    method's own at the point, which allows for that.
    """
    if not solution.method.has_likelihood or solution.model.family.is_linear:
        return np.ones(len(point.v))
    known = np.flatnonzero(covariance.diagonal() > 0)
    ratios = np.ones(len(point.v))
    working = np.linalg.inv(make_positive(point.scoring[np.ix_(known, known)]))
    ratios[known] = covariance.diagonal()[known] / working.diagonal()
    return np.maximum(ratios, 1)


def settled(space: ParameterSpace, v: Floats) -> Floats:
    """Returns v within the bounds, with ordinary values for what has no effect beside a variance of 0."""
    v = np.where(space.idle(v) & ~space.is_fixed, space.start, v)
    return np.where(space.is_fixed, v, np.clip(v, space.lower, space.upper))
