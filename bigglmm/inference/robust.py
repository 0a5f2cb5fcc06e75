"""Cluster-robust covariance: the marginal scores X'V^-1 r summed by cluster, between (X'V^-1 X)^-1."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.errors import BigGLMMError, Note
from bigglmm.linalg.factor import distinct
from bigglmm.passes.layout import Coefficients, Layout, Place, numbers_of
from bigglmm.passes.passes import Job, Passes, Rows, visit
from bigglmm.passes.sums import Adder, Recipe, Sums
from bigglmm.system.model import Model
from bigglmm.system.system import Fixed


def check_nesting(model: Model, rows: Rows) -> None:
    design, cluster, name = model.design, model.design.parts.cluster, model.design.roles.cluster
    if design.size(cluster) < 2:
        raise BigGLMMError(f"robust={name!r} has one cluster, and a sandwich needs many. Choose another column.")
    for random, structure in zip(design.parts.random, model.structures, strict=True):
        codes = clusters = np.arange(design.size(cluster))
        if random.key != cluster:
            a, b = sorted((random.key, cluster))
            pairs = np.divmod(rows.pairs({b: design.size(b)}, a, b), design.size(b))
            codes, clusters = pairs if a == random.key else pairs[::-1]
        blocks = structure.blocks[structure.index[codes]]
        if len(distinct(blocks.astype(np.int64) * design.size(cluster) + clusters)) > len(distinct(blocks)):
            raise BigGLMMError(
                f"robust={name!r} needs independent clusters, but {structure.name} ties rows of different "
                "clusters together. Cluster by a column that holds whole groups of it, or leave robust out."
            )


def _scores(chunk: Chunk, job: Job, x: Coefficients, psi: Floats, shifted: list, recipe: Recipe) -> Sums:
    tables = Adder(recipe, chunk)
    for family, piece, _, eta in visit(chunk, job, x, plain=True):
        _, score, _, _, zeros = family.working(piece.total, piece.weight, eta, psi)
        tables.add(piece.codes, numbers_of(piece.values, shifted), score, score, [*zeros[:1]] * 3)
    return tables.sums


def sandwich(
    model: Model, passes: Passes, x: Floats, psi: Floats, joint: Fixed, nobs: float
) -> tuple[Floats, list[Note]]:
    """For the last p of x. Scores are weights of a Gram between the clusters' indicators and the columns."""
    key, name = model.design.parts.cluster, model.design.roles.cluster
    n, fixed = model.design.size(key), model.layout.restricted(np.flatnonzero(~model.random))
    wide = fixed.size - model.p
    places = [p._replace(columns=np.where(p.columns < 0, -1, p.columns + n)) for p in fixed.places]
    layout = Layout([Place(key, -1, 0.0, np.arange(n)), *places], n + wide, model.p)
    tables = passes.rows.tables(layout)
    gram = tables.gram(passes.run(_scores, x, psi, layout.shifted, tables.recipe))
    scores = gram.times(np.vstack([np.zeros((n, model.p)), -joint.F[model.wide_span], np.eye(model.p)]))[:n]
    influence = scores @ joint.covariance
    factor = n / (n - 1) * (nobs - 1) / max(nobs - fixed.size, 1)  # as in statsmodels and Stata
    notes = [Note(f"The standard errors of the coefficients are robust to clustering by {name!r} ({n:,} clusters).")]
    if n < max(30, model.p + 1):
        notes.append(Note(f"With only {n} clusters, robust standard errors tend to be too small.", True))
    if wide:
        notes.append(Note("The levels of a wide fixed factor get no robust standard errors.", True))
    return factor * influence.T @ influence, notes
