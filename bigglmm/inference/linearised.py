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

KNOWN_DF = 2000
"""The degrees of freedom from which a parameter is taken as known. It then widens a 95% interval by 0.06%."""
_KNOWN_DF_IF_LARGE = 200  # by 0.6%
_LARGE_EFFECTS = 5000
_LARGE_WORK = 2e7  # multiplications in one factorization
_LARGE_MAP = 500  # areas, from which the likelihood is near a quadratic; as many sites may all share one patch


def is_large(solution: Solution) -> bool:
    """Return whether the fit's system is too expensive to be factored dozens of times for its intervals."""
    system = solution.factored.system
    return solution.model.n_effects > _LARGE_EFFECTS or system.work > _LARGE_WORK or system.latent.is_huge


def space_of(solution: Solution, model: Model) -> ParameterSpace:
    """Return the parameters of `model`, with those fixed that the fit fixed or that its data say nothing about."""
    space = ParameterSpace(model.structures, model.family, floor=solution.setup.floor)
    on_boundary = solution.space.on_boundary(solution.theta)
    is_flat = (solution.uncertainty.cov_theta.diagonal() <= 0) & ~on_boundary
    space.is_fixed = np.array(solution.setup.is_fixed, bool) | is_flat
    space.is_fixed[space.shapes] = True
    # Two limits are models in themselves: one without a residual, and an autoregression that has become a walk.
    space.is_fixed[space.n_covariance :] |= on_boundary[space.n_covariance :]
    for structure, part in zip(solution.model.structures, space.slices, strict=True):
        if structure.setting.centred and structure.unbinds_mean is None:
            space.is_fixed[part] |= ~space.is_variance[part]
    return space


def term_of(space: ParameterSpace, i: int) -> tuple[Structure, slice]:
    """Return the structure that has parameter i, and its part of theta."""
    terms = zip(space.structures, space.slices, strict=True)
    return next((structure, part) for structure, part in terms if i < part.stop)


def shapes_of(space: ParameterSpace) -> Bools:
    """Flag the parameters in which the effects' covariance is not linear, such as a range or Leroux's lambda."""
    flags = np.zeros(len(space), bool)
    for structure, part in zip(space.structures, space.slices, strict=True):
        if not structure.independent:
            flags[part] = ~space.is_variance[part]
    return flags


def large_fields(solution: Solution, space: ParameterSpace) -> Bools:
    """Flag the parameters of the terms that have shapes, if they are large maps or the system is large."""
    flags = np.zeros(len(space), bool)
    is_shape = shapes_of(space)
    for structure, part in zip(space.structures, space.slices, strict=True):
        if is_shape[part].any():
            is_large_map = structure.term.is_areal and structure.size > _LARGE_MAP
            flags[part] = is_large_map or is_large(solution)
    return flags


def equivalent_df(space: ParameterSpace, theta: Floats, covariance: Floats) -> Floats:
    """Return the degrees of freedom of a mean square that is as well known as each parameter is.

    The error is measured against the distance to the nearest bound, so a parameter on a boundary has none.
    """
    df = 2 * space.length_scales(theta) ** 2 / np.maximum(covariance.diagonal(), 1e-200)
    df[space.on_boundary(theta)] = 0
    df[space.is_fixed | space.idle(theta)] = np.inf
    return df


def doubtful(solution: Solution, space: ParameterSpace, theta: Floats, covariance: Floats) -> Bools:
    """Flag the parameters whose uncertainty can matter to an interval."""
    known_df = _KNOWN_DF_IF_LARGE if is_large(solution) else KNOWN_DF
    return equivalent_df(space, theta, covariance) < known_df


def within_bounds(space: ParameterSpace, theta: Floats) -> Floats:
    """Return theta within the bounds, with ordinary values for what has no effect beside a variance of 0."""
    theta = np.where(space.idle(theta) & ~space.is_fixed, space.start, theta)
    return np.where(space.is_fixed, theta, np.clip(theta, space.lower, space.upper))


def linearise(solution: Solution, last: LastPass) -> Linearised:
    """Return the working model's data, as its mode and its score there.

    Only PQL's variances maximise the working likelihood. For any other method each term's share of the working
    response is scaled, and the residual sum of squares is set, so that the fit's variances do.
    """
    model = solution.model
    theta = solution.theta
    factored = solution.factored
    space = space_of(solution, model)
    dispersion = space.dispersion(theta)
    step, score, _ = factored.newton(factored.joint, last.coef, last.equations.score / dispersion)
    mode = last.coef + step

    # At a maximum, the effects' sum of squares for each variance equals its expectation.
    variances = np.where(space.is_variance, theta, 0)[: space.n_covariance]
    observed = variances * (score @ factored.priors.directions(score, mode))
    expected = variances * factored.integrated.traces()
    is_estimated = ~(space.is_fixed | space.on_boundary(theta))[: space.n_covariance]
    for span, part in zip(model.spans, space.slices, strict=True):
        expected_squares = expected[part] @ is_estimated[part]
        observed_squares = observed[part] @ is_estimated[part]
        if expected_squares > 0 and observed_squares > 0:
            factor = np.sqrt(expected_squares / observed_squares)
            mode[span] *= factor
            score[span] *= factor

    # The residual sum of squares is set to its expectation too, so that the fit's dispersion is the maximum.
    n_integrated = model.n_coefficients if model.reml else 0
    residual_df = last.nobs - n_integrated - expected.sum()
    return Linearised(
        mode=mode,
        score=score * dispersion,
        pearson=float(dispersion * residual_df),
        rows=float(last.nobs),
        centre=theta,
        covariance=solution.uncertainty.cov_theta,
    )


def data_of(solution: Solution) -> Linearised:
    """Return the data of the working model of a fit that is known to have one."""
    assert solution.uncertainty.linearised is not None
    return solution.uncertainty.linearised


def working_model(solution: Solution, data: Linearised, *, centred: bool | None) -> WorkingLikelihood:
    """Return the working model's REML likelihood.

    `centred` says whether a Leroux field leaves its mean to the intercept, and None leaves that as it is in the fit.
    The likelihood is the same either way, but only the centred form can be computed at lambda = 1, and only the other
    gives the variance of the intercept and the effects.
    """
    as_fitted = replace(solution.model, reml=True)
    model = as_fitted
    if centred is not None:
        for k, structure in enumerate(as_fitted.structures):
            is_open = _estimates_its_mean(solution, k) and model.holds_mean_of(structure.term)
            if is_open and structure.setting.centred != centred:
                model = model.with_setting(k, centred=centred)

    if model is as_fitted:
        system = copy(solution.factored.system)
        system.model = model
    else:
        system = System(model, solution.gram.sparsity, solution.method.has_likelihood, solution.setup.seed)
    gram = solution.gram.scaled(solution.space.dispersion(solution.theta))
    equations = NormalEquations(data.score, gram, 0.0, data.pearson, 0.0, 0.0)
    return WorkingLikelihood(system, space_of(solution, model), equations, data.mode, data.rows)


def _estimates_its_mean(solution: Solution, k: int) -> bool:
    """Return whether structure k has a parameter like Leroux's lambda, which the user did not fix."""
    structure = solution.model.structures[k]
    is_fixed = solution.setup.is_fixed[solution.space.slices[k]]
    pairs = zip(structure.parameters, is_fixed, strict=True)
    return any(parameter.name == structure.unbinds_mean and not fixed for parameter, fixed in pairs)


def likelihood_of(solution: Solution, data: Linearised) -> WorkingLikelihood:
    """Return the working model's REML likelihood in the form that is searched and traced.

    That has Leroux fields centred, so that lambda can reach 1. A large model stays as fitted, which spares it a new
    system.
    """
    return working_model(solution, data, centred=None if is_large(solution) else True)


def overstatement(solution: Solution, point: WorkingPoint, covariance: Floats) -> Floats:
    """Return by how many times the working model overstates the information on each parameter, and at least 1.

    It takes the working weights as known, though in small groups they move with the variances. `covariance` is the
    estimator's at the point, which allows for that.
    """
    ratios = np.ones(len(point.theta))
    if not solution.method.has_likelihood or solution.model.family.is_linear:
        return ratios
    estimated = np.flatnonzero(covariance.diagonal() > 0)
    working_covariance = np.linalg.inv(make_positive(point.scoring[np.ix_(estimated, estimated)]))
    ratios[estimated] = covariance.diagonal()[estimated] / working_covariance.diagonal()
    return np.maximum(ratios, 1)
