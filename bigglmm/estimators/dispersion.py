"""Fits whose dispersion is Pearson's and not a likelihood's.

The two agree only if the response has the family's shape. With heavier tails the likelihood's is too small, so the
standard errors are too, and the surplus of variation is taken for random effects. A quasi family has no other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.accounts import may_understate, ratio_by_chance, understatement, with_accounts
from bigglmm.estimators.candidate import Breakdown, Candidate
from bigglmm.estimators.ep import tasks
from bigglmm.estimators.ep.likelihood import WarmStartedPropagation
from bigglmm.families.base import Family
from bigglmm.findings.estimators import PearsonDispersionTaken
from bigglmm.linalg.dense import make_positive
from bigglmm.linalg.factor import NotPositive
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, TableSums
from bigglmm.system.parameter_space import same_term
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

_SETTLED = 0.1  # the search ends at a step under this share of the dispersion's standard error
_MAX_TRIED = 12  # dispersions; three are usual
_LONGEST_STEP = 1.0  # in the logarithm of the dispersion
_SLOPES = (-3, -0.1)  # the range in which the secant of that logarithm's gap is believed
_MIN_VARIANCE = 0.1  # of the variance at the mean response
_SMALL_LEVELS = 0.05  # of the residual degrees of freedom, from which the effects take too many
_FAR_APART = 4.0  # standard errors


def is_given(problem: Problem) -> bool:
    """Tell whether the user has fixed the dispersion."""
    return bool(problem.space.is_fixed[problem.space.n_covariance])


def _accounted(candidate: Candidate) -> Solution:
    """Return a candidate's solution with its degrees of freedom and Pearson's dispersion filled in."""
    return with_accounts(candidate.problem, candidate.solution, candidate.last)


def _n_pearson_rows(problem: Problem) -> float:
    return problem.model.family.likelihood.n_pearson_rows(problem.dataset.constants, problem.dataset.informative)


def _has_small_levels(candidate: Candidate) -> bool:
    """Tell whether the effects take up so much of the residuals that Pearson's plain statistic is too small."""
    model = candidate.problem.model
    if not candidate.solution.method.has_likelihood or not model.terms:
        return False
    n_rows = _n_pearson_rows(candidate.problem)
    effective_df = n_rows - (model.n_coefficients - model.n_further) - _accounted(candidate).residuals.df
    return effective_df > _SMALL_LEVELS * n_rows


def is_understated(candidate: Candidate) -> bool:
    """Tell whether a likelihood's dispersion is below Pearson's by more than chance."""
    solution, dataset = candidate.solution, candidate.problem.dataset
    if not solution.converged or not may_understate(solution) or is_given(candidate.problem):
        return False
    accounted = _accounted(candidate)
    if not _has_small_levels(candidate):
        return understatement(accounted, dataset) is not None
    return _averaged_pearson(candidate) / solution.psi[0] > ratio_by_chance(accounted, dataset)


def _plain_pearson(candidate: Candidate) -> float:
    """Return Pearson's statistic at the effects' estimates, over the residual degrees of freedom."""
    return float(_accounted(candidate).dispersion)


def _averaged_pearson(candidate: Candidate) -> float:
    """Return Pearson's dispersion averaged over the effects' distribution given the data.

    The residuals at the effects' mode are too small, but this is unbiased however little each level holds.
    """
    problem, solution, model = candidate.problem, candidate.solution, candidate.problem.model
    if not solution.method.has_likelihood or not model.terms:
        return _plain_pearson(candidate)
    try:
        propagation = WarmStartedPropagation(
            problem.but(model=replace(model, reml=False)), solution.coef, solution.theta
        )
        point = propagation(solution.theta, 1e-3 * np.sqrt(model.n_effects))
    except NotPositive:
        return _plain_pearson(candidate)
    mean = np.array([problem.dataset.sums.total / problem.dataset.sums.weight])
    least = _MIN_VARIANCE * model.family.plain.distribution().variance(mean, solution.psi)[0]
    squares, variances = problem.passes.run(tasks.pearson, point.coef, propagation.marginals_at(point), least)
    n_rows = _n_pearson_rows(problem)
    return float(solution.psi[0] * squares / variances * n_rows / (n_rows - model.n_coefficients + model.n_further))


def refuse_if_shape_decides(by_likelihood: Candidate, by_pearson: Candidate) -> None:
    """Refuse heavy tails in small groups, where the two dispersions give two variances that are far apart.

    Two moments of the response are then not enough. The likelihood's variance is too large, and the other too small.
    """
    if not _has_small_levels(by_likelihood):
        return
    space, family = by_likelihood.problem.space, by_likelihood.problem.model.family
    for i in np.flatnonzero(space.is_variance):
        high, low = by_likelihood.solution.variance[i], by_pearson.solution.variance[i]
        is_clearly_positive = low["estimate"] > 3 * low["se"]
        if is_clearly_positive and high["estimate"] - low["estimate"] > _FAR_APART * high["se"]:
            raise BigGLMMError(
                f"The response has heavier tails than the {family.name} family, and the levels of {high['term']} have "
                f"too few rows to tell those from their own effects: {high['parameter']} is {high['estimate']:.3g} if "
                f"the family's shape is trusted, and {low['estimate']:.3g} if only its variance is. Use a coarser "
                'grouping, or fit the logarithm of the positive amounts with family="gaussian". To trust the shape '
                f'all the same, give method="{by_likelihood.solution.method.name}".'
            )


def _pearson_terms(family: Family, cells: Piece, eta: Floats, psi: Floats) -> Floats:
    """Return each cell's share of Pearson's statistic."""
    squares, variances = tasks.squares_and_variances(family, cells, eta, psi)
    return squares / np.maximum(variances, 1e-100)


def _pearson_moments(chunk: Chunk, job: PassJob, coef: CodedCoefficients, psi: Floats) -> Floats:
    """Sum t^2, t n, n^2, t and n, where a cell has the share t of Pearson's statistic from n rows."""
    sums = np.zeros(5)
    for piece, _, etas in visit(chunk, job, coef):
        t = _pearson_terms(job.family, piece, etas[0], psi)
        n = np.where(t > 0, 1.0 if piece.count is None else piece.count, 0.0)
        sums += t @ t, t @ n, n @ n, t.sum(), n.sum()
    return sums


def _variance_of_logarithm(candidate: Candidate) -> float:
    """Return the variance of the logarithm of Pearson's dispersion, from the scatter of the cells' terms."""
    solution = candidate.solution
    term_squares, terms_by_rows, row_squares, total, n_rows = candidate.problem.passes.run(
        _pearson_moments, solution.coef, solution.psi
    )
    mean = total / n_rows
    return float(max((term_squares - 2 * mean * terms_by_rows + mean**2 * row_squares) / total**2, 1 / n_rows))


def _with_dispersion_fixed(problem: Problem, candidate: Candidate, dispersion: float) -> Problem:
    """Return the problem with this dispersion, and with the family's other parameters fixed at the candidate's."""
    family, space = problem.model.family, problem.space
    estimates = [dispersion, *space.natural(candidate.solution.theta)[space.n_covariance + 1 :]]
    fixed = {
        term: values
        for term, values in (problem.control.fixed or {}).items()
        if not (same_term(term, family.name) or term == "family")
    }
    fixed[family.name] = {
        parameter.name: float(value) for parameter, value in zip(family.parameters, estimates, strict=True)
    }
    return problem.but(control=replace(problem.control, fixed=fixed))


def _excess_sums(chunk: Chunk, job: PassJob, coef: CodedCoefficients, psi: Floats) -> TableSums:
    """Sum the Gram matrix of the amounts by which each cell's squared scores exceed its weight, which is their mean."""
    tables = Accumulator(job.full, chunk)
    for piece, numbers, etas in visit(chunk, job, coef):
        weights = job.family.plain.likelihood.working(piece, etas[:1], psi).weights[0]
        ratio = _pearson_terms(job.family, piece, etas[0], psi) / (1 if piece.count is None else piece.count)
        tables.add_weights(piece.codes, numbers, [weights * (ratio - 1) * (ratio > 0)])
    return tables.sums


def _widened_covariance(candidate: Candidate) -> Floats:
    """Return the coefficients' covariance, widened wherever the rows' squared scores show more variation.

    One dispersion cannot say that the largest amounts lie where a column is large. The sandwich can, but with heavy
    tails it is too noisy to be trusted where it is the smaller. They are compared along orthogonalised columns.
    """
    passes, solution = candidate.problem.passes, candidate.solution
    joint = solution.factored.joint
    # Take from each fixed column its regression F on the effects, and sum the excess over what is left.
    columns = np.vstack([-joint.F, np.eye(solution.model.n_dense)])
    excess = columns.T @ passes.tables.gram(passes.run(_excess_sums, solution.coef, solution.psi)).times(columns)
    # Where the information is the identity, the sandwich adds the excess. Only its positive diagonal is kept.
    whitening = np.linalg.inv(np.linalg.cholesky(make_positive(joint.information)))
    shares = np.maximum(np.einsum("ij,jk,ik->i", whitening, excess, whitening), 0)
    return solution.covariance + (whitening.T * shares) @ whitening


def _released(candidate: Candidate, first: Candidate, log_variance: float) -> Candidate:
    """Return a fit at fixed family parameters as one that estimated them, with their standard errors.

    `first` is the fit that had them free, and `log_variance` is the variance of the dispersion's logarithm. If the
    family has a likelihood, the coefficients' covariance is widened too, and a note is added.
    """
    problem = candidate.problem.but(control=first.problem.control)
    solution, family, i_dispersion = candidate.solution, problem.model.family, problem.space.n_covariance
    cov_theta = candidate.cov_theta.copy()
    cov_theta[i_dispersion + 1 :, i_dispersion + 1 :] = first.cov_theta[i_dispersion + 1 :, i_dispersion + 1 :]
    cov_theta[i_dispersion, i_dispersion] = log_variance
    released = replace(candidate, problem=problem).with_solution(
        variance=problem.space.table(solution.theta, cov_theta),
        uncertainty=solution.uncertainty.but(cov_theta=cov_theta),
    )
    if not family.has_likelihood:
        return released
    ratio = float(solution.psi[0] / first.solution.psi[0])
    return released.with_solution(
        covariance=_widened_covariance(candidate), residuals=solution.residuals.but(understatement=ratio)
    ).with_notes([PearsonDispersionTaken(family.name, ratio)])


def at_pearsons(fit: Callable[[Problem, Candidate], Candidate], problem: Problem, first: Candidate) -> Candidate:
    """Fit at the dispersion that equals Pearson's at that very fit, by the secant method in its logarithm.

    `fit` takes a problem and an earlier candidate. `first` is a fit of the same rows with the family's parameters free.
    """
    pearson = _averaged_pearson if problem.model.family.discrete or _has_small_levels(first) else _plain_pearson
    estimate = pearson(first)
    log_dispersion = np.log(estimate if estimate > 0 else first.solution.psi[0])
    candidate = first
    last_step = last_gap = None
    for _ in range(_MAX_TRIED):
        candidate = fit(_with_dispersion_fixed(problem, candidate, np.exp(log_dispersion)), candidate)
        estimate = pearson(candidate)
        if not 0 < estimate < np.inf:
            break
        gap = np.log(estimate) - log_dispersion
        slope = -1.0 if last_step is None else np.clip((gap - last_gap) / last_step, *_SLOPES)
        step = np.clip(-gap / slope, -_LONGEST_STEP, _LONGEST_STEP)
        log_variance = _variance_of_logarithm(candidate)
        if abs(step) < _SETTLED * np.sqrt(log_variance):
            return _released(candidate, first, log_variance)
        log_dispersion += step
        last_step, last_gap = step, gap
    raise Breakdown(
        "Pearson's dispersion does not settle: the data cannot tell it from the variances of the random terms. "
        "Simplify the model, or hold the dispersion with control's fixed."
    )
