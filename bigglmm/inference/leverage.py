"""Each cluster's share of the information on the coefficients, which a small-sample sandwich needs.

A cluster's information is X'V^-1 X over its rows. That is its rows' X'WX, less what its random effects take, and a
wide factor is first regressed out of X. Its leverage is the same matrix where the total information is the identity.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.chunk import Chunk
from bigglmm.estimators.last_pass import LastPass
from bigglmm.kernels.row_forms import add_cluster_grams
from bigglmm.passes.layout import CodedCoefficients, Place
from bigglmm.passes.passes import Passes, PassJob, visit
from bigglmm.system.system import Factored

_SLIGHT = 1 / 500  # of a leverage's trace, below which a cluster's own residuals are as good as independent ones
_NUMBERS = 2**21  # in all the matrices that one task sums


class _Columns(NamedTuple):
    """The fixed places of the design. first: the position of the first dense column in x.

    cluster: the clusters' key. wide_start: the first wide column's position. regression: F's rows at those columns.
    """

    places: list[Place]
    first: int
    cluster: int
    wide_start: int
    regression: Floats


_Piece = tuple[Ints, tuple[Ints, Floats, Ints, Floats]]


def _pieces(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, design: _Columns) -> Iterator[_Piece]:
    """Yields each piece's clusters, and the first four arguments of `add_cluster_grams`."""
    sides = np.array([place.predictor for place in design.places], np.int64)
    for piece, _, etas in visit(chunk, job, x, plain=True):
        weights = np.array(job.family.likelihood.working(piece, etas, psi).weights)
        columns, values = np.empty((len(sides), len(etas[0])), np.int64), np.empty((len(sides), len(etas[0])))
        for s, place in enumerate(design.places):
            columns[s] = place.columns[piece.codes[place.key] if place.key >= 0 else 0]
            values[s] = 1 if place.value < 0 else piece.values[place.value] - place.shift
        yield piece.codes[design.cluster], (columns, values, sides, weights)


def _cluster_sums(
    chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, design: _Columns, targets: Ints, covariance: Floats
) -> Floats:
    """Returns what `add_cluster_grams` sums over a chunk. `targets` gives each cluster's place among the sums."""
    size = 1 if len(covariance) else design.regression.shape[1]
    out = np.zeros((int(targets.max()) + 1, size, size))
    for clusters, rows in _pieces(chunk, job, x, psi, design):
        add_cluster_grams(*rows, targets[clusters], design.first, design.wide_start, design.regression, covariance, out)
    return out


class Leverages(NamedTuple):
    """root: a matrix whose product with its transpose is the model's covariance of the coefficients.

    clusters: the codes of those whose leverage is not slight. matrices: for each, root' X'V^-1 X root over its rows.
    """

    root: Floats
    clusters: Ints
    matrices: Floats


def leverages(factored: Factored, passes: Passes, last: LastPass, dispersion: float, owners: Ints) -> Leverages:
    """Returns the leverages of the influential clusters, in one pass, or in two if they must first be found.

    `factored` holds the expected weights of the last pass. `owners` gives the cluster of each of the first m of x that
    is a random effect, and otherwise -1.
    """
    model, joint, p = factored.model, factored.joint, factored.model.n_dense
    places = model.layout.places[: len(model.layout.places) - model.effects_per_row]
    regression = np.ascontiguousarray(joint.F[model.wide_span])
    design = _Columns(list(places), model.n_sparse, model.design.parts.cluster, model.wide_span.start, regression)
    count = model.design.size(design.cluster)
    covariance = np.ascontiguousarray(joint.covariance)
    root = np.linalg.cholesky(covariance).astype(np.float64)

    residual = np.vstack([np.zeros((model.n_sparse, p)), np.eye(p)])
    residual[model.wide_span] = -regression
    effects = np.flatnonzero(owners >= 0)
    cross, taken, owners = factored.gram.times(residual)[effects] @ root, joint.F[effects] @ root, owners[effects]

    clusters, most = np.arange(count), max(_NUMBERS // p**2, 1)
    if count > min(most, 1 / _SLIGHT):
        traces = passes.run(_cluster_sums, last.x, last.psi, design, clusters, covariance).ravel() / dispersion
        traces -= np.bincount(owners, np.einsum("ij,ij->i", cross, taken), count)
        largest = np.argsort(-traces.round(6), kind="stable")[:most]  # rounded, so that equal ones stay in order
        clusters = np.sort(largest[traces[largest] > _SLIGHT])
    if not len(clusters):
        return Leverages(root, clusters, np.zeros((0, p, p)))

    targets = np.full(count, -1)
    targets[clusters] = np.arange(len(clusters))
    matrices = root.T @ passes.run(_cluster_sums, last.x, last.psi, design, targets, np.zeros((0, 0))) @ root
    matrices /= dispersion
    order = np.argsort(targets[owners], kind="stable")
    ends = np.searchsorted(targets[owners][order], np.arange(len(clusters) + 1))
    for matrix, start, end in zip(matrices, ends, ends[1:], strict=False):
        matrix -= cross[order[start:end]].T @ taken[order[start:end]]
    return Leverages(root, clusters, (matrices + matrices.transpose(0, 2, 1)) / 2)
