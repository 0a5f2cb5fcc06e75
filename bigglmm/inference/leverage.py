"""Each cluster's share of the information on the coefficients, which a small-sample sandwich needs.

A cluster's information is X'V^-1 X over its rows. That is its rows' X'WX, less what its random effects take, and a
wide factor is first regressed out of X. Its leverage is the same matrix where the total information is the identity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk, Piece
from bigglmm.estimators.last_pass import LastPass
from bigglmm.kernels.row_forms import add_cluster_grams
from bigglmm.passes.layout import CodedCoefficients, Place
from bigglmm.passes.passes import Passes, PassJob, visit
from bigglmm.system.system import Factored

_SLIGHT_TRACE = 1 / 500  # of a leverage, below which a cluster's residuals are as good as independent ones
_MAX_NUMBERS = 2**21  # in all the matrices that one task sums


class ClusterLeverages(NamedTuple):
    """The leverages of the influential clusters, for p dense coefficients.

    root, (p, p): a matrix whose product with its transpose is the model's covariance of the coefficients.
    clusters: the codes of the clusters whose leverage is not slight.
    matrices, (clusters, p, p): for each of those, root' X'V^-1 X root over its rows.
    """

    root: Floats
    clusters: Ints
    matrices: Floats


class _ClusteredDesign(NamedTuple):
    """What a task needs to form the rows of X.

    places: those of the fixed columns. cluster_key: the key whose codes are the clusters.
    dense_start, wide_start: the positions in coef of the first dense column and of the first wide one.
    regression, (wide columns, p): the regression of the dense columns on the wide ones.
    """

    places: list[Place]
    cluster_key: int
    dense_start: int
    wide_start: int
    regression: Floats


def leverages(
    factored: Factored, passes: Passes, last: LastPass, dispersion: float, cluster_of_effect: Ints
) -> ClusterLeverages:
    """Return the leverages of the influential clusters, in one pass, or in two if those must first be found.

    `factored` holds the expected weights of the last pass. `cluster_of_effect` gives the cluster of each sparse
    position of coef that is a random effect, and otherwise -1.
    """
    model = factored.model
    p = model.n_dense
    design = _clustered_design(factored)
    n_clusters = model.design.size(design.cluster_key)
    covariance = np.ascontiguousarray(factored.joint.covariance)
    root = np.linalg.cholesky(covariance).astype(np.float64)

    # The effects take ZtWX' F from the information, where F = (Z'WZ + Q)^-1 Z'WX and Q is their prior precision.
    # Each effect has one row in both matrices, and lies within one cluster.
    without_wide = np.vstack([np.zeros((model.n_sparse, p)), np.eye(p)])
    without_wide[model.wide_span] = -design.regression
    effects = np.flatnonzero(cluster_of_effect >= 0)
    cluster_of_effect = cluster_of_effect[effects]
    ZtWX = factored.gram.times(without_wide)[effects] @ root
    F = factored.joint.F[effects] @ root

    # If the clusters are many, a first pass finds the traces of their leverages, and only the largest are kept.
    clusters = np.arange(n_clusters)
    max_clusters = max(_MAX_NUMBERS // p**2, 1)
    if n_clusters > min(max_clusters, 1 / _SLIGHT_TRACE):
        traces = passes.run(_sum_by_cluster, last.coef, last.psi, design, clusters, covariance).ravel() / dispersion
        traces -= np.bincount(cluster_of_effect, np.einsum("ij,ij->i", ZtWX, F), n_clusters)
        largest = np.argsort(-traces.round(6), kind="stable")[:max_clusters]  # rounded, so that ties stay in order
        clusters = np.sort(largest[traces[largest] > _SLIGHT_TRACE])
    if not len(clusters):
        return ClusterLeverages(root, clusters, np.zeros((0, p, p)))

    # A cluster's slot is its position among those that are kept, or -1.
    slot_of_cluster = np.full(n_clusters, -1)
    slot_of_cluster[clusters] = np.arange(len(clusters))
    no_covariance = np.zeros((0, 0))
    matrices = root.T @ passes.run(_sum_by_cluster, last.coef, last.psi, design, slot_of_cluster, no_covariance) @ root
    matrices /= dispersion
    _subtract_by_slot(matrices, slot_of_cluster[cluster_of_effect], ZtWX, F)
    return ClusterLeverages(root, clusters, (matrices + matrices.transpose(0, 2, 1)) / 2)


def _clustered_design(factored: Factored) -> _ClusteredDesign:
    model = factored.model
    n_fixed_places = len(model.layout.places) - model.effects_per_row
    return _ClusteredDesign(
        places=list(model.layout.places[:n_fixed_places]),
        cluster_key=model.design.parts.cluster,
        dense_start=model.n_sparse,
        wide_start=model.wide_span.start,
        regression=np.ascontiguousarray(factored.joint.F[model.wide_span]),
    )


def _subtract_by_slot(matrices: Floats, slots: Ints, left: Floats, right: Floats) -> None:
    """Subtract from each matrix, in place, left' right over the rows that have its slot."""
    order = np.argsort(slots, kind="stable")
    bounds = np.searchsorted(slots[order], np.arange(len(matrices) + 1))
    for slot, matrix in enumerate(matrices):
        rows = order[bounds[slot] : bounds[slot + 1]]
        matrix -= left[rows].T @ right[rows]


def _fixed_entries(piece: Piece, places: list[Place]) -> tuple[Ints, Floats]:
    """Return the positions in coef and the values of the cells' entries in X, each as (places, cells)."""
    shape = len(places), len(piece.total)
    positions = np.empty(shape, np.int64)
    values = np.empty(shape)
    for j, place in enumerate(places):
        positions[j] = place.columns[piece.codes[place.key] if place.key >= 0 else 0]
        values[j] = 1 if place.value < 0 else piece.values[place.value] - place.shift
    return positions, values


def _sum_by_cluster(
    chunk: Chunk,
    job: PassJob,
    coef: CodedCoefficients,
    psi: Floats,
    design: _ClusteredDesign,
    slot_of_cluster: Ints,
    covariance: Floats,
) -> Floats:
    """Return a chunk's X'WX for each cluster that has a slot in the result, as (slots, p, p).

    A cluster whose slot is -1 is left out. If `covariance` is not empty, return only the trace of its product with each
    X'WX, as (slots, 1, 1).
    """
    size = 1 if len(covariance) else design.regression.shape[1]
    sums = np.zeros((int(slot_of_cluster.max()) + 1, size, size))
    predictors = np.array([place.predictor for place in design.places], np.int64)
    for piece, _, etas in visit(chunk, job, coef, plain=True):
        weights = np.array(job.family.likelihood.working(piece, etas, psi).weights)
        positions, values = _fixed_entries(piece, design.places)
        slots = slot_of_cluster[piece.codes[design.cluster_key]]
        add_cluster_grams(
            positions,
            values,
            predictors,
            weights,
            slots,
            design.dense_start,
            design.wide_start,
            design.regression,
            covariance,
            sums,
        )
    return sums
