"""Fits whose dispersion is Pearson's and not a likelihood's.

The two agree only if the response has the family's shape. With heavier tails the likelihood's is too small, so the
standard errors are too, and the surplus of spread is taken for random effects. A quasi family has no other.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.errors import BigGLMMError
from bigglmm.estimators import accounts
from bigglmm.estimators.candidate import Breakdown, Candidate
from bigglmm.estimators.ep import tasks
from bigglmm.estimators.ep.likelihood import Propagation
from bigglmm.families.base import Family
from bigglmm.findings import Finding
from bigglmm.findings.estimators import PearsonDispersionTaken
from bigglmm.linalg.dense import make_positive
from bigglmm.linalg.factor import NotPositive
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, TableSums
from bigglmm.system.parameter_space import same_term
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

_SETTLED = 0.1  # of the dispersion's own standard error
_MOST_TRIED = 12  # dispersions; three are usual
_LEAST = 0.1  # of the variance at the mean response
_TAKEN = 0.05  # of the residual degrees of freedom
_APART = 4.0  # standard errors
_LONGEST = 1.0  # step in the logarithm of the dispersion


def _accounted(candidate: Candidate) -> Solution:
    return accounts.with_accounts(candidate.problem, candidate.solution, candidate.last, candidate.covariance)


def _has_small_levels(candidate: Candidate) -> bool:
    """Tell whether the effects take up so much of the residuals that Pearson's plain statistic is too small."""
    problem, model = candidate.problem, candidate.problem.model
    rows = model.family.likelihood.n_pearson_rows(problem.dataset.constants, problem.dataset.informative)
    taken = rows - (model.n_coefficients - model.n_further) - _accounted(candidate).residuals.df
    return candidate.solution.method.has_likelihood and bool(model.terms) and taken > _TAKEN * rows


def is_understated(candidate: Candidate) -> bool:
    """Tell whether a likelihood's dispersion is below Pearson's by more than chance."""
    solution, dataset = candidate.solution, candidate.problem.dataset
    if not solution.converged or not accounts.may_understate(solution) or is_given(candidate.problem):
        return False
    accounted = _accounted(candidate)
    if not _has_small_levels(candidate):
        return accounts.understatement(accounted, dataset) is not None
    return _averaged(candidate) / solution.psi[0] > accounts.ratio_by_chance(accounted, dataset)


def _averaged(candidate: Candidate) -> float:
    """Return Pearson's dispersion averaged over the effects' distribution given the data.

    The residuals at the effects' mode are too small, but this is unbiased however little each level holds.
    """
    problem, solution, model = candidate.problem, candidate.solution, candidate.problem.model
    if solution.method.has_likelihood and model.terms:
        with suppress(NotPositive):
            propagation = Propagation(problem.but(model=replace(model, reml=False)), solution.coef, solution.theta)
            point = propagation(solution.theta, 1e-3 * np.sqrt(model.n_effects))
            marginals = propagation.marginals(solution.theta, point.sweep.next_covariance)
            mean = np.array([problem.dataset.sums.total / problem.dataset.sums.weight])
            least = _LEAST * model.family.plain.distribution().variance(mean, solution.psi)[0]
            squares, variances = problem.passes.run(tasks.pearson, point.x, marginals, least)
            rows = model.family.likelihood.n_pearson_rows(problem.dataset.constants, problem.dataset.informative)
            return float(solution.psi[0] * squares / variances * rows / (rows - model.n_coefficients + model.n_further))
    return _plain(candidate)


def _plain(candidate: Candidate) -> float:
    """Return Pearson's statistic at the effects' estimates, over the residual degrees of freedom."""
    return float(_accounted(candidate).dispersion)


def refuse_if_shape_decides(by_likelihood: Candidate, by_pearson: Candidate) -> None:
    """Refuse heavy tails in small groups, where the two dispersions give two variances that are far apart.

    Two moments of the response are then not enough. The likelihood's variance is too large, and the other too small.
    """
    if not _has_small_levels(by_likelihood):
        return
    space, family = by_likelihood.problem.space, by_likelihood.problem.model.family
    for i in np.flatnonzero(space.is_variance):
        high, low = by_likelihood.solution.variance[i], by_pearson.solution.variance[i]
        if low["estimate"] > 3 * low["se"] and high["estimate"] - low["estimate"] > _APART * high["se"]:
            raise BigGLMMError(
                f"The response has heavier tails than the {family.name} family, and the levels of {high['term']} have "
                f"too few rows to tell those from their own effects: {high['parameter']} is {high['estimate']:.3g} if "
                f"the family's shape is trusted, and {low['estimate']:.3g} if only its variance is. Use a coarser "
                'grouping, or fit the logarithm of the positive amounts with family="gaussian". To trust the shape '
                f'all the same, give method="{by_likelihood.solution.method}".'
            )


def _terms(family: Family, cells: Piece, eta: Floats, psi: Floats) -> Floats:
    """Each cell's share of Pearson's statistic."""
    squares, variances = tasks.squares_and_variances(family, cells, eta, psi)
    return squares / np.maximum(variances, 1e-100)


def _squares(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats) -> Floats:
    """Sum the products of each cell's Pearson statistic and its count of rows, as a 2 by 2 matrix; then the two."""
    sums = np.zeros(5)
    for piece, _, etas in visit(chunk, job, x):
        terms = _terms(job.family, piece, etas[0], psi)
        rows = (np.ones(len(terms)) if piece.count is None else piece.count) * (terms > 0)
        sums += terms @ terms, terms @ rows, rows @ rows, terms.sum(), rows.sum()
    return sums


def _variance_of_logarithm(candidate: Candidate) -> float:
    """The variance of the logarithm of Pearson's dispersion, from the spread of the cells' own terms."""
    solution = candidate.solution
    squares, products, counts, total, rows = candidate.problem.passes.run(_squares, solution.coef, solution.psi)
    mean = total / rows
    return float(max((squares - 2 * mean * products + mean**2 * counts) / total**2, 1 / rows))


def _held_at(problem: Problem, candidate: Candidate, dispersion: float) -> Problem:
    """Return the problem with this dispersion, and with the family's other parameters held at the candidate's."""
    family, space = problem.model.family, problem.space
    estimates = space.natural(candidate.solution.theta)[space.n_covariance :]
    values = {parameter.name: float(value) for parameter, value in zip(family.parameters, estimates, strict=True)}
    values[family.parameters[0].name] = float(dispersion)
    given = (problem.control.fixed or {}).items()
    fixed = {term: held for term, held in given if not (same_term(term, family.name) or term == "family")}
    return problem.but(control=replace(problem.control, fixed=fixed | {family.name: values}))


def _excess(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats) -> TableSums:
    """Sum into tables by how much each cell's squared scores exceed its weight, which is their mean."""
    tables = Accumulator(job.full, chunk)
    for piece, numbers, etas in visit(chunk, job, x):
        weight = job.family.plain.likelihood.working(piece, etas[:1], psi).weights[0]
        ratio = _terms(job.family, piece, etas[0], psi) / (1 if piece.count is None else piece.count)
        excess = weight * (ratio - 1) * (ratio > 0)
        tables.add_weights(piece.codes, numbers, [excess])
    return tables.sums


def _with_sandwich(candidate: Candidate) -> Floats:
    """Return the coefficients' covariance, widened wherever the rows' own squared scores show more spread.

    One dispersion cannot say that the largest amounts lie where a column is large. The sandwich can, but with heavy
    tails it is too noisy to be trusted where it is the smaller. They are compared along orthogonalised columns.
    """
    passes, solution = candidate.problem.passes, candidate.solution
    joint = solution.factored.joint
    columns = np.vstack([-joint.F, np.eye(solution.model.n_dense)])
    excess = columns.T @ passes.tables.gram(passes.run(_excess, solution.coef, solution.psi)).times(columns)
    whitening = np.linalg.inv(np.linalg.cholesky(make_positive(joint.information)))
    shares = np.maximum(np.einsum("ij,jk,ik->i", whitening, excess, whitening), 0)
    return solution.covariance + (whitening.T * shares) @ whitening


def _released(candidate: Candidate, first: Candidate) -> Candidate:
    """Report the family's parameters as the estimates that they are. `first` is the fit that had them free."""
    problem = candidate.problem.but(control=first.problem.control)
    space, solution, k = problem.space, candidate.solution, problem.space.n_covariance
    covariance = candidate.covariance.copy()
    covariance[k + 1 :, k + 1 :] = first.covariance[k + 1 :, k + 1 :]
    covariance[k, k] = _variance_of_logarithm(candidate)
    solution = replace(solution, variance=space.table(solution.theta, covariance))
    notes: list[Finding] = []
    if problem.model.family.has_likelihood:
        ratio = float(solution.psi[0] / first.solution.psi[0])
        residuals = solution.residuals.but(understatement=ratio)
        solution = replace(solution, covariance=_with_sandwich(candidate), residuals=residuals)
        notes.append(PearsonDispersionTaken(problem.model.family.name, ratio))
    return replace(candidate, problem=problem, solution=solution, covariance=covariance).with_notes(notes)


def at_pearsons(fit: Callable[[Problem, Candidate], Candidate], problem: Problem, start: Candidate) -> Candidate:
    """Fit at the dispersion that equals Pearson's at that very fit.

    `fit` takes a problem and a start. `start` is a fit of the same rows in which the family's parameters were free.
    """
    pearson = _averaged if problem.model.family.discrete or _has_small_levels(start) else _plain
    first = pearson(start)
    candidate, held = start, np.log(first if first > 0 else start.solution.psi[0])
    earlier: tuple[float, float] | None = None
    for _ in range(_MOST_TRIED):
        candidate = fit(_held_at(problem, candidate, np.exp(held)), candidate)
        estimate = pearson(candidate)
        if not 0 < estimate < np.inf:
            break
        gap = np.log(estimate) - held
        slope = -1.0 if earlier is None else (gap - earlier[1]) / (held - earlier[0])
        step = np.clip(-gap / np.clip(slope, -3, -0.1), -_LONGEST, _LONGEST)
        if abs(step) < _SETTLED * np.sqrt(_variance_of_logarithm(candidate)):
            return _released(candidate, start)
        earlier, held = (held, gap), held + step
    raise Breakdown(
        "Pearson's dispersion does not settle: the data cannot tell it from the variances of the random terms. "
        "Simplify the model, or hold the dispersion with control's fixed."
    )


def is_given(problem: Problem) -> bool:
    """Tell whether the user holds the dispersion."""
    return bool(problem.space.is_fixed[problem.space.n_covariance])
