"""Preparing the fixed columns before the fit: centring them, and dropping those that others span."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Bools, Floats, totals
from bigglmm.design.chunk import Chunk
from bigglmm.design.design import Design
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.families.links import Link
from bigglmm.findings import Finding, first_few
from bigglmm.findings.columns import AliasedColumns, NearlyAliasedColumns
from bigglmm.linalg.dense import independent
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination
from bigglmm.passes.gram import Gram
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import ChunkedRows, Passes
from bigglmm.system.blocks import solve
from bigglmm.system.centring import Indicators, centrable_slots
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.system import System

# Shares of a centred column's sum of squares that the columns before it leave.
_ALIASED = 1e-12  # its values then agree to six digits with a combination of the others
_ALIASED_WIDE = 1e-11  # the same among wide columns, whose elimination rounds more
_ALIASED_BESIDE_WIDE = 1e-10  # and for a dense column after that elimination
_NEARLY_ALIASED = 1e-9
_LARGEST_OFFSET = 600  # whose exponential can still be summed


@dataclass(frozen=True)
class NullModel:
    """The fixed columns, centred and without the aliased ones, with their normal equations at a constant predictor.

    model: the model without its random terms. passes: its passes, over the sample if that shows every column.
    equations: those where eta is `constant_eta` plus the offset, and the family's coordinates are `start`.
    aliases: by column of the design, weights under which every fitted row sums to 0; None if no column was dropped.
    glm_estimates: `coef` and theta of the GLM, once it has been roughly fitted.
    """

    model: Model
    passes: Passes
    constant_eta: float
    equations: NormalEquations
    start: Floats
    notes: list[Finding]
    aliases: Floats | None = None
    glm_estimates: tuple[Floats, Floats] | None = None

    @property
    def psi(self) -> Floats:
        """The psi of `equations`."""
        return ParameterSpace((), self.model.family).unit_psi(self.start)


def wide_slots(design: Design, least: int) -> Bools:
    """Flag the first predictor's slots that have more than `least` columns."""
    return np.array([(slot.columns >= 0).sum() > least and slot.predictor == 0 for slot in design.parts.slots], bool)


def _offset_sums(chunk: Chunk, link: Link) -> Floats:
    """Return a chunk's weighted sum of the offsets and its sum of the weights, or two zeros if it has no offsets.

    Under the log link the first sum is of the offsets' exponentials.
    """
    sums = np.zeros(2)
    if all(segment.response.offset is None for segment in chunk.segments):
        return sums
    for piece in chunk.pieces():
        assert piece.offset is not None
        offset = np.exp(np.minimum(piece.offset, _LARGEST_OFFSET)) if link.is_exponential else piece.offset
        sums += piece.weight @ offset, piece.weight.sum()
    return sums


def _constant_eta(link: Link, dataset: Dataset, rows: ChunkedRows) -> float:
    """Return the constant that, with the offsets, about fits the mean response."""
    offsets, weight = rows.chunks.reduce(_offset_sums, link)
    with np.errstate(all="ignore"):
        mean = dataset.sums.total / dataset.sums.weight
        eta = link.link(np.array([mean]))[0]
        if weight:
            eta -= np.log(offsets / weight) if link.is_exponential else offsets / weight
    if not np.isfinite(eta):
        raise BigGLMMError(
            f"The mean response, {mean:.6g}, is outside the range of the {link.name} link. Choose another link."
        )
    return float(eta)


def _independent_positions(gram: Gram) -> tuple[Bools, Floats]:
    """Return flags of the positions of `coef` to keep, and the share of each that those before it do not explain.

    The shares are of a column's sum of squares. The wide columns are eliminated first, and theirs are given as 1.
    """
    if not gram.n_sparse:
        return independent(gram.XtWX, gram.XtWX.diagonal(), _ALIASED)
    i, j = gram.sparsity.rows, gram.sparsity.columns
    elimination = best_elimination(i, j, gram.n_sparse, limits.LIKELIHOOD_DIRECT_WORK)
    if elimination.work > limits.LIKELIHOOD_DIRECT_WORK:
        raise BigGLMMError(
            "Two fixed factors with very many levels cross too widely to be solved. Make one of them a random "
            "term, as (1 | g)."
        )
    pattern = SupernodalPattern(elimination)
    factor = pattern.factor(totals(pattern.locate(i, j), gram.ZtWZ, pattern.size), drop=_ALIASED_WIDE)
    given_wide = gram.XtWX - gram.ZtWX.T @ factor.solve(gram.ZtWX)
    keep, shares = independent(given_wide, gram.XtWX.diagonal(), _ALIASED_BESIDE_WIDE)
    return np.append(np.isfinite(factor.pivots), keep), np.append(np.ones(gram.n_sparse), shares)


def _null_equations(passes: Passes, psi: Floats, constant_eta: float) -> NormalEquations:
    """Return the normal equations with the weights at `constant_eta` plus the offset, and the score at a coef of 0."""
    return passes.working(np.zeros(passes.layout.size), psi, level=constant_eta)


class _RankCheck(NamedTuple):
    """A model with all its columns, the passes and the equations by which they were judged, and the outcome.

    keep: flags the columns of the design that are not aliased.
    shares: the share of each one's sum of squares that the columns before it do not explain.
    """

    model: Model
    passes: Passes
    equations: NormalEquations
    keep: Bools
    shares: Floats


def _check_rank(
    model: Model, rows: ChunkedRows, sample: ChunkedRows | None, psi: Floats, constant_eta: float
) -> _RankCheck:
    """Find the aliased columns. Columns that are distinct in the sample are so in all the rows."""
    over_all = rows.passes(model.family, model.layout)
    for source in [rows] if sample is None else [sample, rows]:
        passes = over_all.over(source)
        equations = _null_equations(passes, psi, constant_eta)
        if not equations.is_finite:
            raise BigGLMMError(
                f"With the {model.family.link.name} link the offsets or covariates overflow, or put a mean outside "
                "the family's range. Check their scale, or choose another link."
            )
        keep, shares = _independent_positions(equations.gram)
        if keep.all():
            break
    return _RankCheck(model, passes, equations, keep[model.positions], shares[model.positions])


def _still_centrable(centred: dict[int, Indicators], check: _RankCheck) -> dict[int, Indicators]:
    """Return the slots whose centring can be undone without any column that is dropped and is not empty."""
    is_lost = ~check.keep & (check.equations.gram.diagonal[check.model.positions] > 0)

    def needs_a_lost_column(number: int) -> bool:
        columns = check.model.design.parts.slots[number].columns
        indicators = centred[number]
        return bool(indicators.weights[np.ix_(is_lost[indicators.columns], check.keep[columns[columns >= 0]])].any())

    return {number: indicators for number, indicators in centred.items() if not needs_a_lost_column(number)}


def _to_user(model: Model, centred: dict[int, Indicators]) -> Floats:
    """Return the matrix that turns the dense coefficients of the centred columns into the user's."""
    matrix = np.eye(model.n_dense + 1)  # the last row and column take what belongs to dropped columns
    dense_positions = np.where(model.dropped, model.n_dense, model.positions - model.n_sparse)
    for number, indicators in centred.items():
        columns = model.design.parts.slots[number].columns
        matrix[np.ix_(dense_positions[indicators.columns], dense_positions[columns[columns >= 0]])] -= (
            model.shifts[number] * indicators.weights
        )
    return matrix[:-1, :-1].copy()


def settle_fixed_columns(
    family: Family, dataset: Dataset, rows: ChunkedRows, sample: ChunkedRows | None, wide: Bools
) -> NullModel:
    """Centre the fixed columns, drop the aliased ones, and find where the family's parameters start."""
    design = dataset.design
    constant_eta = _constant_eta(family.link, dataset, sample or rows)
    space = ParameterSpace((), family)
    psi = space.unit_psi(space.start)

    # Centring is undone through other columns, so a slot is left uncentred if one of those has to go.
    centred = centrable_slots(design, wide)
    while True:
        slots = enumerate(design.parts.slots)
        shifts = np.array([dataset.means[slot.value] if number in centred else 0.0 for number, slot in slots])
        full = Model(family, design, shifts, np.zeros(len(design.parts.names), bool), wide, to_user=np.eye(0))
        check = _check_rank(full, rows, sample, psi, constant_eta)
        remaining = _still_centrable(centred, check)
        if len(remaining) == len(centred):
            break
        centred = remaining
    model = replace(full, dropped=~check.keep)
    model = replace(model, to_user=_to_user(model, centred))

    # Dropping columns changes the layout, so the equations are then taken again.
    passes, equations, aliases = check.passes, check.equations, None
    if model.dropped.any():
        passes = rows.passes(family, model.layout)
        equations = _null_equations(passes, psi, constant_eta)
        aliases = _aliases(full, check.equations, model, equations.gram)

    # The family may guess its parameters from the mean response and Pearson's dispersion about it.
    start = family.hints.start(dataset.sums.total / dataset.sums.weight, equations.pearson / dataset.informative)
    if start is None:
        start = space.start
    else:
        equations = _null_equations(passes, space.unit_psi(start), constant_eta)
    if family.link.has_units:
        model = replace(model, unit=max(equations.pearson / equations.total_weight, 1e-300))
    notes = _findings(model, check.keep & (check.shares < _NEARLY_ALIASED))
    return NullModel(model, passes, constant_eta, equations, start, notes, aliases)


def _aliases(full: Model, of_full: NormalEquations, model: Model, gram: Gram) -> Floats:
    """Return a weight for each column of the design, under which every fitted row sums to 0.

    The dropped columns get random weights, and the others minus the regression of that sum on them. So a new row that
    breaks any of the dependencies among the columns almost surely has a sum other than 0. `full` and `of_full` are the
    model and the equations with all the columns, and `model` and `gram` are without the dropped ones.
    """
    mean_squares = of_full.gram.diagonal[full.positions] / of_full.total_weight
    sizes = np.random.default_rng(0).uniform(1, 2, len(mean_squares))
    weights = model.dropped * sizes / np.sqrt(np.where(mean_squares > 0, mean_squares, 1))
    combination = np.zeros(full.layout.size)
    combination[full.positions] = weights
    kept = ~model.dropped
    right = np.zeros(model.layout.size)
    right[model.positions[kept]] = of_full.gram.times(combination)[full.positions[kept]]
    with suppress(NotPositive):
        factored = System(model, gram.sparsity).factor(ParameterSpace((), model.family).start, gram)
        weights[kept] = -solve(factored.joint, right)[model.positions[kept]]
    return weights


def infinite_columns(design: Design) -> Floats:
    """Return -inf or inf for the columns of levels that were set aside, and 0 for the others."""
    signs = np.zeros(len(design.parts.names) + 1)  # the last takes the column -1
    for slot in design.parts.slots:
        if slot.key < 0 or slot.value >= 0 or slot.predictor:
            continue
        labels = design.parts.keys[slot.key].labels
        if labels in design.infinite:
            signs[slot.columns] = design.infinite[labels]
    return np.where(signs[:-1] == 0, 0, np.copysign(np.inf, signs[:-1]))


def _findings(model: Model, is_nearly_aliased: Bools) -> list[Finding]:
    """Return the findings that name the aliased and the nearly aliased columns, other than levels set aside."""
    names = np.array(model.design.parts.names, object)
    findings: list[Finding] = []
    aliased = names[model.dropped & (infinite_columns(model.design) == 0)]
    if len(aliased):
        findings.append(AliasedColumns(len(aliased), first_few(aliased)))
    if is_nearly_aliased.any():
        findings.append(NearlyAliasedColumns(first_few(names[is_nearly_aliased])))
    return findings
