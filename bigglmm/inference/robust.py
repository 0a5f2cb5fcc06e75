"""Cluster-robust covariance: the marginal scores X'V^-1 r summed by cluster, between (X'V^-1 X)^-1.

The reported covariance has the small-sample factor of statsmodels and Stata. Tests and intervals take Bell and
McCaffrey's (2002) instead, in which each cluster's score is corrected for its own leverage.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.estimators.clusters import levels_and_clusters
from bigglmm.estimators.last_pass import CellScores, LastPass
from bigglmm.families.derivatives import predictor_pairs
from bigglmm.findings import Finding
from bigglmm.findings.inference import NoRobustLevelErrors, RobustErrors, SingleClusterDirections, SmallSampleSandwich
from bigglmm.inference.leverage import Leverages, leverages
from bigglmm.passes.gram import Gram
from bigglmm.passes.layout import CodedCoefficients, Layout, Place, numbers_of
from bigglmm.passes.passes import ChunkedRows, Passes, PassJob, visit
from bigglmm.passes.sums import Accumulator, Recipe, TableSums
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.records import BellMcCaffrey, Sandwich
from bigglmm.system.solution import Solution
from bigglmm.system.system import solve

_WHOLE = 1 - 1e-6  # a leverage above this is 1: the cluster alone determines that combination
_STORED = 1 / 100  # a cluster with less leverage in every direction leaves at least 100 degrees of freedom
_NUMBERS = 2**23  # in the clusters' influence on the levels of a wide factor


def _owners(model: Model, rows: ChunkedRows) -> Ints:
    """Returns the cluster of each of the first m of x that is a random effect with rows, and otherwise -1."""
    owners = np.full(model.n_sparse, -1)
    for k, (structure, span) in enumerate(zip(model.structures, model.spans, strict=True)):
        levels, clusters = levels_and_clusters(model, rows, k)
        owners[span].reshape(structure.width, -1)[:, levels] = clusters
    return owners


def _add_scores(
    chunk: Chunk,
    job: PassJob,
    x: CodedCoefficients,
    psi: Floats,
    shifted: list,
    recipe: Recipe,
    scores: CellScores | None,
) -> TableSums:
    tables = Accumulator(recipe, chunk)
    for piece, numbers, etas in visit(chunk, job, x, plain=True):
        if scores is None:
            of_cells = job.family.likelihood.working(piece, etas, psi).scores
        else:
            of_cells = scores(job, piece, numbers, etas)
        # The clusters' indicators count as the first predictor's, so each meets a column with that column's score.
        weights = [of_cells[k] for _, k in predictor_pairs(len(etas))]
        tables.add_weights(piece.codes, numbers_of(piece.values, shifted), weights)
    return tables.sums


def _scores_by_cluster(solution: Solution, passes: Passes, last: LastPass) -> Gram:
    """Returns a Gram matrix of the clusters' indicators and then the fixed columns, weighted by the rows' scores.

    Its block between the two holds each cluster's score for each coefficient.
    """
    model, key = solution.model, solution.model.design.parts.cluster
    count, fixed = model.design.size(key), model.layout.restricted(np.flatnonzero(~model.is_random))
    places = [place._replace(columns=np.where(place.columns < 0, -1, place.columns + count)) for place in fixed.places]
    layout = Layout([Place(key, -1, 0.0, np.arange(count)), *places], count + fixed.size - model.n_dense, model.n_dense)
    tables = passes.rows.tables(layout)
    x = solution.coef if last.scores is None else last.x
    return tables.gram(passes.run(_add_scores, x, solution.psi, layout.shifted, tables.recipe, last.scores))


class _Corrected(NamedTuple):
    """sandwich: what the reference distribution needs. is_partial: whether some variance had to be the model's."""

    sandwich: BellMcCaffrey
    is_partial: bool


def _bell_mccaffrey(scores: Floats, covariance: Floats, found: Leverages) -> _Corrected:
    """Returns the covariance in which each cluster's score is multiplied by (I - its leverage)^-1/2.

    Where one cluster alone determines a combination, its residuals say nothing of the error, and the model's variance
    stands in. The clusters whose leverage was not worked out are taken to have an equal share.
    """
    root, clusters, matrices = found
    count = len(scores)
    values, vectors = np.linalg.eigh(matrices)
    is_whole = values > _WHOLE
    values = np.where(is_whole, 0, values.clip(0))
    whitened = scores @ root
    components = np.einsum("gji,gj->gi", vectors, whitened[clusters]) * ~is_whole / np.sqrt(1 - values)
    whitened *= np.sqrt(count / (count - 1))
    whitened[clusters] = np.einsum("gij,gj->gi", vectors, components)
    influence = np.linalg.solve(root.T, whitened.T).T @ covariance
    unknown = vectors.transpose(0, 2, 1)[is_whole] @ root.T
    is_stored = values.max(1, initial=0) > _STORED
    sandwich = BellMcCaffrey(
        covariance=influence.T @ influence + unknown.T @ unknown,
        root=root,
        leverages=((vectors * values[:, None]) @ vectors.transpose(0, 2, 1))[is_stored],
        unknown=vectors.transpose(0, 2, 1)[is_whole],
        n_others=int(count - is_stored.sum()),
    )
    return _Corrected(sandwich, bool(is_whole.any()))


def _wide_influence(solution: Solution, gram: Gram, scores: Floats, factor: float) -> Sandwich | None:
    """Returns what the levels of wide factors need for their robust errors, or None if that is too large to keep.

    A level that lies within one cluster has a score of 0 there, so only the others have an influence of their own.
    """
    model, count = solution.model, len(scores)
    rows, columns = gram.sparsity.rows, gram.sparsity.columns
    is_pair = (rows < count) & (columns >= count)
    clusters, levels, values = rows[is_pair], columns[is_pair] - count, gram.ZtWZ[is_pair]
    seen_in = np.bincount(levels, minlength=gram.n_sparse - count)
    crossed = np.flatnonzero(seen_in > 1)
    if not len(crossed):
        return Sandwich(seen_in=seen_in)
    width = len(crossed) + model.n_dense
    if len(solution.coef) * min(count, width) > _NUMBERS:
        return None
    from scipy import sparse

    by_level = sparse.csr_matrix((values, (clusters, levels)), (count, len(seen_in)))[:, crossed]
    joined = sparse.hstack([by_level, scores], "csr")
    if count <= width:
        half = joined.toarray().T
    else:
        meat = (joined.T @ joined).toarray()
        scale = np.sqrt(np.maximum(meat.diagonal(), 1e-300))
        variances, vectors = np.linalg.eigh(meat / np.outer(scale, scale))
        half = scale[:, None] * vectors * np.sqrt(variances.clip(0))
    # `scores` has the levels regressed out, so its share moves the coefficients, and the levels with them.
    joint, right = solution.factored.joint, np.zeros((len(solution.coef), half.shape[1]))
    right[model.wide_span.start + crossed] = half[: len(crossed)]
    influence = solve(solution.factored.inner, right)
    influence += np.vstack([-joint.F, np.eye(model.n_dense)]) @ (joint.covariance @ half[len(crossed) :])
    return Sandwich(seen_in=seen_in, influence=np.sqrt(factor) * influence)


def sandwich(problem: Problem, solution: Solution, last: LastPass) -> tuple[Solution, list[Finding]]:
    """Returns the fit with its robust covariance, and with what its tests and intervals need."""
    model, joint, nobs = solution.model, solution.factored.joint, problem.dataset.nobs
    count, name = model.design.size(model.design.parts.cluster), model.design.roles.cluster
    gram = _scores_by_cluster(solution, problem.passes, last)
    scores = gram.times(
        np.vstack([np.zeros((count, model.n_dense)), -joint.F[model.wide_span], np.eye(model.n_dense)])
    )[:count]
    influence = scores @ joint.covariance
    factor = count / (count - 1) * (nobs - 1) / max(nobs - model.n_coefficients, 1)
    notes: list[Finding] = [RobustErrors(str(name), count)]
    correction = None
    of_levels = None

    if model.n_dense:
        dispersion = solution.space.dispersion(solution.theta)
        expected = solution.factored.system.factor(solution.theta, last.moments.gram.scaled(1 / dispersion))
        found = leverages(expected, problem.passes, last, dispersion, _owners(model, problem.rows))
        if len(found.clusters):
            correction, is_partial = _bell_mccaffrey(scores, joint.covariance, found)
            notes.append(SmallSampleSandwich())
            if is_partial:
                notes.append(SingleClusterDirections())
    if model.wide.any():
        of_levels = _wide_influence(solution, gram, scores, factor)
        if of_levels is None:
            notes.append(NoRobustLevelErrors())

    # In small groups the coefficients also move with the variances, which the working model leaves out.
    inherited = 0 * joint.covariance if last.scores is None else solution.covariance - joint.covariance
    kept = of_levels
    if correction is not None:
        correction = correction.but(covariance=correction.covariance + inherited)
        kept = (of_levels or Sandwich()).but(correction=correction)
    uncertainty = solution.uncertainty.but(sandwich=kept)
    return replace(solution, covariance=factor * influence.T @ influence + inherited, uncertainty=uncertainty), notes
