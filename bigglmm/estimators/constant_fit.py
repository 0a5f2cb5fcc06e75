"""The coefficients that give every row about the mean response, and the family's parameters there."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.families.derivatives import pair_index
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import PassJob, visit
from bigglmm.passes.sums import Accumulator, TableSums
from bigglmm.system.blocks import solve
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.rank_deficiency import NullModel
from bigglmm.system.system import System


def _weight_sums(chunk: Chunk, job: PassJob, coef: CodedCoefficients, psi: Floats, level: float) -> TableSums:
    """Sum the working weights at a predictor of `level`, times each column."""
    tables = Accumulator(job.scores, chunk)
    for piece, numbers, etas in visit(chunk, job, coef):
        etas[0] += level
        weights = job.family.likelihood.working(piece, etas, psi).weights
        tables.add_scores(piece.codes, numbers, [weights[pair_index(0, k)] for k in range(len(etas))])
    return tables.sums


def constant_coefficients(null_model: NullModel) -> Floats:
    """Return the columns' nearest fit to the constant predictor or, if they span no constant, an IWLS step from it."""
    model, passes, psi = null_model.model, null_model.passes, null_model.psi
    level = null_model.constant_eta
    coef = np.zeros(model.layout.size)
    for place in model.layout.places:
        if place.key < 0 and place.value < 0 and not place.predictor:  # the intercept itself, which needs no pass
            coef[place.columns] = level
            return coef
    equations = null_model.equations
    system = System(model, equations.gram.sparsity)
    factored = system.factor(ParameterSpace((), model.family).start, equations.gram)
    towards_level = level * passes.scores.score(passes.run(_weight_sums, coef, psi, level))
    if model.has_intercept:
        return solve(factored.joint, towards_level)
    for right_side in (equations.score, towards_level):
        coef = solve(factored.joint, right_side)
        if passes.working(coef, psi).is_finite:
            return coef
    raise BigGLMMError(
        f"No starting point keeps every mean in range under the {model.family.link.name} link. "
        "Add an intercept, or choose another link."
    )


def rounding_dispersion(null_model: NullModel, dataset: Dataset) -> float:
    """Return the dispersion of residuals that are only rounding, in the 13th digit."""
    squared_size = null_model.constant_eta**2 if null_model.model.family.link.has_units else 1
    equations = null_model.equations
    return 1e-26 * (equations.pearson + equations.total_weight * squared_size) / dataset.informative


def constant_fit(null_model: NullModel, dataset: Dataset) -> tuple[Floats, Floats]:
    """Return the fixed coefficients and the family's parameters at the constant predictor."""
    model, pearson = null_model.model, null_model.equations.pearson
    coef = constant_coefficients(null_model)
    theta = null_model.start.copy()
    if model.family.has_dispersion:
        if not pearson > dataset.informative * rounding_dispersion(null_model, dataset):
            raise BigGLMMError(f"The response {model.design.roles.formula.response!r} never varies. Check it.")
        theta[0] = np.log(pearson / dataset.informative)
    return coef, theta
