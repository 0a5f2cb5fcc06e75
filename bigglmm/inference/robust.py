"""Cluster-robust covariance: the marginal scores X'V^-1 r summed by cluster, between (X'V^-1 X)^-1.

The reported covariance has the small-sample factor of statsmodels and Stata. Tests and intervals take Bell and
McCaffrey's (2002) instead, in which each cluster's score is corrected for its leverage.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.estimators.clusters import levels_and_clusters
from bigglmm.estimators.last_pass import CellScores, LastPass
from bigglmm.families.derivatives import predictor_pairs
from bigglmm.findings import Finding
from bigglmm.findings.inference import NoRobustLevelErrors, RobustErrors, SingleClusterDirections, SmallSampleSandwich
from bigglmm.inference.leverage import ClusterLeverages, leverages
from bigglmm.passes.gram import Gram
from bigglmm.passes.layout import CodedCoefficients, Layout, Place, numbers_of
from bigglmm.passes.passes import ChunkedRows, Passes, PassJob, visit
from bigglmm.passes.sums import Accumulator, Recipe, TableSums
from bigglmm.system.blocks import solve
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.records import BellMcCaffrey, Sandwich
from bigglmm.system.solution import Solution

_FULL_LEVERAGE = 1 - 1e-6  # a leverage above this is 1: the cluster alone determines that combination
_STORED_LEVERAGE = 1 / 100  # a cluster with less in every direction leaves at least 100 degrees of freedom
_MAX_NUMBERS = 2**23  # in the clusters' influence on the levels of a wide factor


def sandwich(problem: Problem, solution: Solution, last: LastPass) -> tuple[Solution, list[Finding]]:
    """Return the fit with its robust covariance and what its intervals need, and the findings on those."""
    model = solution.model
    joint = solution.factored.joint
    n_clusters = model.design.size(model.design.parts.cluster)
    nobs = problem.dataset.nobs
    stata_factor = n_clusters / (n_clusters - 1) * (nobs - 1) / max(nobs - model.n_coefficients, 1)
    findings: list[Finding] = [RobustErrors(str(model.design.roles.cluster), n_clusters)]

    # Each cluster's score for the dense coefficients, with the levels of any wide factor regressed out.
    score_table = _scores_by_cluster(solution, problem.passes, last)
    without_wide = np.vstack([np.zeros((n_clusters, model.n_dense)), -joint.F[model.wide_span], np.eye(model.n_dense)])
    scores = score_table.times(without_wide)[:n_clusters]
    influence = scores @ joint.covariance

    # In small groups the coefficients also move with the variances, which the working model leaves out.
    from_variances = np.zeros_like(joint.covariance)
    if last.scores is not None:
        from_variances = solution.covariance - joint.covariance

    correction = _small_sample_correction(problem, solution, last, scores)
    if correction is not None:
        findings.append(SmallSampleSandwich())
        if len(correction.unknown):
            findings.append(SingleClusterDirections())

    record = None
    if model.wide.any():
        record = _wide_influence(solution, score_table, scores, stata_factor)
        if record is None:
            findings.append(NoRobustLevelErrors())
    if correction is not None:
        correction = correction.but(covariance=correction.covariance + from_variances)
        record = (record or Sandwich()).but(correction=correction)

    covariance = stata_factor * influence.T @ influence + from_variances
    return replace(solution, covariance=covariance, uncertainty=solution.uncertainty.but(sandwich=record)), findings


def _sum_scores(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    psi: Floats,
    shifted: list,
    recipe: Recipe,
    cell_scores: CellScores | None,
) -> TableSums:
    """Return a chunk's tables of cross-products, with the cells' scores in place of their weights.

    `cell_scores` gives an estimator's marginal scores. Without it they are the likelihood's at coef.
    """
    tables = Accumulator(recipe, chunk)
    for piece, numbers, etas in visit(chunk, job, coef, plain=True):
        if cell_scores is None:
            scores = job.family.likelihood.working(piece, etas, psi).scores
        else:
            scores = cell_scores(job, piece, numbers, etas)
        # The clusters' indicators count as the first predictor's, so each meets a column with that column's score.
        weights = [scores[k] for _, k in predictor_pairs(len(etas))]
        tables.add_weights(piece.codes, numbers_of(piece.values, shifted), weights)
    return tables.sums


def _scores_by_cluster(solution: Solution, passes: Passes, last: LastPass) -> Gram:
    """Return a Gram matrix of the clusters' indicators and then the fixed columns, weighted by the rows' scores.

    Its block between the two holds each cluster's score for each coefficient.
    """
    model = solution.model
    cluster_key = model.design.parts.cluster
    n_clusters = model.design.size(cluster_key)
    fixed = model.layout.restricted(np.flatnonzero(~model.is_random))
    places = [Place(cluster_key, -1, 0.0, np.arange(n_clusters))]
    for place in fixed.places:
        places.append(place._replace(columns=np.where(place.columns < 0, -1, place.columns + n_clusters)))
    layout = Layout(places, n_clusters + fixed.size - model.n_dense, model.n_dense)
    tables = passes.rows.tables(layout)
    coef = solution.coef if last.scores is None else last.coef
    return tables.gram(passes.run(_sum_scores, coef, solution.psi, layout.shifted, tables.recipe, last.scores))


def _cluster_of_effect(model: Model, rows: ChunkedRows) -> Ints:
    """Return the cluster of each sparse position of coef that is a random effect with rows, and otherwise -1."""
    cluster_of_effect = np.full(model.n_sparse, -1)
    for k, (structure, span) in enumerate(zip(model.structures, model.spans, strict=True)):
        levels, clusters = levels_and_clusters(model, rows, k)
        cluster_of_effect[span].reshape(structure.width, -1)[:, levels] = clusters
    return cluster_of_effect


def _small_sample_correction(
    problem: Problem, solution: Solution, last: LastPass, scores: Floats
) -> BellMcCaffrey | None:
    """Return Bell and McCaffrey's sandwich, or None if no cluster has the leverage to need it."""
    model = solution.model
    if not model.n_dense:
        return None
    dispersion = solution.space.dispersion(solution.theta)
    expected = solution.factored.system.factor(solution.theta, last.equations.gram.scaled(1 / dispersion))
    influential = leverages(expected, problem.passes, last, dispersion, _cluster_of_effect(model, problem.rows))
    if not len(influential.clusters):
        return None
    return _bell_mccaffrey(scores, solution.factored.joint.covariance, influential)


def _bell_mccaffrey(scores: Floats, covariance: Floats, influential: ClusterLeverages) -> BellMcCaffrey:
    """Return the sandwich in which each cluster's score, a row of `scores`, is multiplied by (I - leverage)^-1/2.

    Where one cluster alone determines a combination, its residuals say nothing of the error, and the model's variance
    stands in. The clusters whose leverage was not worked out are taken to have an equal share.
    """
    root, clusters, matrices = influential
    n_clusters = len(scores)
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    is_full = eigenvalues > _FULL_LEVERAGE
    eigenvalues = np.where(is_full, 0, eigenvalues.clip(0))

    # Where the information is the identity, an influential cluster's score is scaled along each eigenvector of its
    # leverage. Every other cluster has the leverage 1 / n_clusters.
    whitened = scores @ root
    components = np.einsum("gji,gj->gi", eigenvectors, whitened[clusters]) * ~is_full / np.sqrt(1 - eigenvalues)
    whitened *= np.sqrt(n_clusters / (n_clusters - 1))
    whitened[clusters] = np.einsum("gij,gj->gi", eigenvectors, components)
    influence = np.linalg.solve(root.T, whitened.T).T @ covariance

    # These rows are the directions that one cluster alone determines.
    unknown = eigenvectors.transpose(0, 2, 1)[is_full]
    by_the_model = unknown @ root.T
    is_stored = eigenvalues.max(1, initial=0) > _STORED_LEVERAGE
    return BellMcCaffrey(
        covariance=influence.T @ influence + by_the_model.T @ by_the_model,
        root=root,
        leverages=((eigenvectors * eigenvalues[:, None]) @ eigenvectors.transpose(0, 2, 1))[is_stored],
        unknown=unknown,
        n_others=int(n_clusters - is_stored.sum()),
    )


def _wide_influence(solution: Solution, score_table: Gram, scores: Floats, stata_factor: float) -> Sandwich | None:
    """Return what the levels of wide factors need for their robust errors, or None if that is too large to keep.

    A level that lies within one cluster has a score of 0 there, so only the others have any influence.
    """
    model = solution.model
    n_clusters = len(scores)
    # `seen_in` counts the clusters in which each level has rows, and the crossed levels are those in several.
    rows = score_table.sparsity.rows
    columns = score_table.sparsity.columns
    is_pair = (rows < n_clusters) & (columns >= n_clusters)  # of a cluster and a level
    levels = columns[is_pair] - n_clusters
    seen_in = np.bincount(levels, minlength=score_table.n_sparse - n_clusters)
    crossed = np.flatnonzero(seen_in > 1)
    if not len(crossed):
        return Sandwich(seen_in=seen_in)
    n_scores = len(crossed) + model.n_dense
    if len(solution.coef) * min(n_clusters, n_scores) > _MAX_NUMBERS:
        return None

    from scipy import sparse

    # The sandwich's meat is S'S, where S has each cluster's scores for the crossed levels and the dense coefficients.
    # Of two roots of it, the one with fewer columns is taken.
    of_levels = sparse.csr_matrix((score_table.ZtWZ[is_pair], (rows[is_pair], levels)), (n_clusters, len(seen_in)))
    all_scores = sparse.hstack([of_levels[:, crossed], scores], "csr")
    if n_clusters <= n_scores:
        meat_root = all_scores.toarray().T
    else:
        meat_root = _root_of_semidefinite((all_scores.T @ all_scores).toarray())

    # `scores` has the levels regressed out, so its share moves the coefficients, and the levels with them.
    joint = solution.factored.joint
    right = np.zeros((len(solution.coef), meat_root.shape[1]))
    right[model.wide_span.start + crossed] = meat_root[: len(crossed)]
    influence = solve(solution.factored.inner, right)
    influence += np.vstack([-joint.F, np.eye(model.n_dense)]) @ (joint.covariance @ meat_root[len(crossed) :])
    return Sandwich(seen_in=seen_in, influence=np.sqrt(stata_factor) * influence)


def _root_of_semidefinite(matrix: Floats) -> Floats:
    """Return an R with R R' = matrix, whatever the scales of its rows."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale[:, None] * eigenvectors * np.sqrt(eigenvalues.clip(0))
