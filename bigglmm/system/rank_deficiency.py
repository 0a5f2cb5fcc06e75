"""Settling the fixed columns before the fit: centre them, and drop those that others span."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Bools, Floats, totals
from bigglmm.design.chunk import Chunk
from bigglmm.design.design import Design
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.findings import Finding, first_few
from bigglmm.findings.columns import AliasedColumns, NearlyAliasedColumns
from bigglmm.linalg.dense import independent
from bigglmm.linalg.factor import NotPositive
from bigglmm.linalg.ldl import SupernodalPattern
from bigglmm.linalg.ordering import best_elimination
from bigglmm.passes.gram import Gram
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import ChunkedRows, Passes
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.system import System, solve

_ALIASED = 1e-12  # of a centred column's sum of squares; its values then agree to six digits with the others'
_FRAIL = 1e-9


@dataclass(frozen=True)
class NullModel:
    """model: without its random terms. passes: over the sample, if that shows every column.

    null: their moments where eta is `level` plus the offset, and the family's coordinates are `start`.
    rough: x and v of the GLM, once it has been fitted.
    aliases: by column of the design, weights under which every fitted row sums to 0; None if no column was dropped.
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
        return ParameterSpace((), self.model.family).unit_psi(self.start)


def wide_slots(design: Design, least: int) -> Bools:
    return np.array([(slot.columns >= 0).sum() > least and not slot.predictor for slot in design.parts.slots], bool)


def _offsets(chunk: Chunk, log: bool) -> Floats:
    sums = np.zeros(2)
    for piece in chunk.pieces() if any(s.response.offset is not None for s in chunk.segments) else ():
        assert piece.offset is not None
        sums += (
            piece.weight @ (np.exp(np.minimum(piece.offset, 600)) if log else piece.offset),
            piece.weight.sum(),
        )
    return sums


def _level(family: Family, dataset: Dataset, rows: ChunkedRows) -> float:
    """The constant that, with the offsets, about fits the mean response."""
    log = family.link.is_exponential
    total, weight = rows.chunks.reduce(_offsets, log)
    with np.errstate(all="ignore"):
        level = family.link.link(np.array([dataset.sums.total / dataset.sums.weight]))[0]
        level -= 0 if not weight else np.log(total / weight) if log else total / weight
    if not np.isfinite(level):
        raise BigGLMMError(
            f"The mean response, {dataset.sums.total / dataset.sums.weight:.6g}, is outside the range of the "
            f"{family.link.name} link. Choose another link."
        )
    return float(level)


def _indicators(design: Design, wide: Bools, s: int) -> tuple[np.ndarray, Floats] | None:
    """The columns without values that sum to the indicator of each column of a slot; None if none do."""
    parts, slot = design.parts, design.parts.slots[s]
    labels = parts.keys[slot.key].labels if slot.key >= 0 else ()
    plain = [
        (other, parts.keys[other.key].labels if other.key >= 0 else ())
        for other, is_wide in zip(parts.slots, wide, strict=True)
        if other.value < 0 and not is_wide and other.predictor == slot.predictor
    ]
    own = slot.columns[slot.columns >= 0]
    for cover in sorted({labels, *(found for _, found in plain if set(labels) < set(found))}, key=len):
        shape = [len(design.levels[label]) for label in cover]
        if np.prod(shape) > 4 * limits.WIDE_TERM:
            continue
        cells = dict(zip(cover, np.indices(shape).reshape(len(shape), int(np.prod(shape))), strict=True))

        def columns(of: tuple[int, ...], table: np.ndarray, cells: dict[int, np.ndarray] = cells) -> np.ndarray:
            code = np.zeros(max(map(len, cells.values()), default=1), int)
            for label in of:
                code = code * len(design.levels[label]) + cells[label]
            return table[code]

        within = [columns(found, other.columns) for other, found in plain if set(found) <= set(cover)]
        if within:
            basis = np.setdiff1d(np.concatenate(within), [-1])
            matrix = np.sum([column[:, None] == basis for column in within], axis=0, dtype=float)
            target = (columns(labels, slot.columns)[:, None] == own).astype(float)
            weights = np.rint(np.linalg.lstsq(matrix, target)[0])
            if np.array_equal(matrix @ weights, target):
                return basis, weights
    return None


def _spanned(gram: Gram) -> tuple[Bools, Floats]:
    """Which positions to keep, and the share of each that is its own. The wide columns come first."""
    keep, corner = np.ones(gram.n_sparse, bool), gram.XtWX
    if gram.n_sparse:
        i, j = gram.sparsity.rows, gram.sparsity.columns
        if (
            elimination := best_elimination(i, j, gram.n_sparse, limits.LIKELIHOOD_DIRECT_WORK)
        ).work > limits.LIKELIHOOD_DIRECT_WORK:
            raise BigGLMMError(
                "Two fixed factors with very many levels cross too widely to be solved. Make one of them a random "
                "term, as (1 | g)."
            )
        pattern = SupernodalPattern(elimination)
        factor = pattern.factor(totals(pattern.locate(i, j), gram.ZtWZ, pattern.size), drop=1e-11)
        keep, corner = np.isfinite(factor.pivots), corner - gram.ZtWX.T @ factor.solve(gram.ZtWX)
    dense, left = independent(corner, gram.XtWX.diagonal(), 1e-10 if gram.n_sparse else _ALIASED)
    return np.append(keep, dense), np.append(np.ones(gram.n_sparse), left)


def settle_fixed_columns(
    family: Family, dataset: Dataset, rows: ChunkedRows, sample: ChunkedRows | None, wide: Bools
) -> NullModel:
    design, parts = dataset.design, dataset.design.parts
    level = _level(family, dataset, sample or rows)
    psi = (space := ParameterSpace((), family)).unit_psi(space.start)
    valued = [s for s, slot in enumerate(parts.slots) if slot.value >= 0 and not wide[s]]
    valued = [s for s in valued if not any(parts.slots[s].value in own.margins for own in parts.smooths)]  # centred
    centred = {s: found for s in valued if (found := _indicators(design, wide, s)) is not None}
    while True:
        shifts = np.array([dataset.means[slot.value] if s in centred else 0.0 for s, slot in enumerate(parts.slots)])
        model = Model(family, design, shifts, np.zeros(len(parts.names), bool), wide, np.eye(0))
        whole = rows.passes(family, model.layout)
        for source in filter(None, (sample, rows)):  # columns that are distinct in a sample are so in all rows
            passes = whole.over(source)
            null = passes.working(np.zeros(model.layout.size), psi, level=level)
            if not null.is_finite:
                raise BigGLMMError(
                    f"With the {family.link.name} link the offsets or covariates overflow, or put a mean outside "
                    "the family's range. Check their scale, or choose another link."
                )
            keep, left = _spanned(null.gram)
            keep, left = keep[model.positions], left[model.positions]
            if keep.all():
                break
        # Centring is undone through other columns, so those must stay unless they are empty.
        needed = ~keep & (null.gram.diagonal[model.positions] > 0)
        broken = [
            s
            for s, (basis, weights) in centred.items()
            if weights[np.ix_(needed[basis], keep[parts.slots[s].columns[parts.slots[s].columns >= 0]])].any()
        ]
        if not broken:
            break
        centred = {s: found for s, found in centred.items() if s not in broken}
    full, model, aliases = model, replace(model, dropped=~keep), None
    to_user, at = np.eye(model.n_dense + 1), np.where(keep, model.positions - model.n_sparse, model.n_dense)
    for s, (basis, weights) in centred.items():
        own = parts.slots[s].columns
        to_user[np.ix_(at[basis], at[own[own >= 0]])] -= shifts[s] * weights
    model = replace(model, to_user=to_user[:-1, :-1].copy())
    if not keep.all():
        passes, before = rows.passes(family, model.layout), null
        null = passes.working(np.zeros(model.layout.size), psi, level=level)
        aliases = _aliases(full, before, model, null.gram)
    start = family.hints.start(dataset.sums.total / dataset.sums.weight, null.pearson / dataset.informative)
    if start is not None:
        null = passes.working(np.zeros(model.layout.size), space.unit_psi(start), level=level)
    if family.link.has_units:
        model = replace(model, unit=max(null.pearson / null.total_weight, 1e-300))
    return NullModel(
        model,
        passes,
        level,
        null,
        space.start if start is None else start,
        _notes(model, keep & (left < _FRAIL)),
        aliases,
    )


def _aliases(full: Model, moments: NormalEquations, model: Model, gram: Gram) -> Floats:
    """One random combination of the dependencies, which a row that breaks any of them almost surely breaks."""
    squares = moments.gram.diagonal[full.positions] / moments.total_weight
    sizes = np.random.default_rng(0).uniform(1, 2, len(squares))
    weights = model.dropped * sizes / np.sqrt(np.where(squares > 0, squares, 1))
    kept, own, right = ~model.dropped, np.zeros(full.layout.size), np.zeros(model.layout.size)
    own[full.positions] = weights
    right[model.positions[kept]] = moments.gram.times(own)[full.positions[kept]]
    with suppress(NotPositive):
        solved = solve(System(model, gram.sparsity).factor(ParameterSpace((), model.family).start, gram).joint, right)
        weights[kept] = -solved[model.positions[kept]]
    return weights


def infinite_columns(design: Design) -> Floats:
    """-inf or inf for the columns of levels that were set aside, and 0 for the others."""
    signs = np.zeros(len(design.parts.names) + 1)
    for slot in design.parts.slots:
        if slot.key < 0 or slot.value >= 0 or slot.predictor:
            continue
        if (labels := design.parts.keys[slot.key].labels) in design.infinite:
            signs[slot.columns] = design.infinite[labels]
    return np.where(signs[:-1] == 0, 0, np.copysign(np.inf, signs[:-1]))


def _notes(model: Model, frail: Bools) -> list[Finding]:
    names = np.array(model.design.parts.names, object)
    notes: list[Finding] = []
    if len(aliased := names[model.dropped & (infinite_columns(model.design) == 0)]):
        notes.append(AliasedColumns(len(aliased), first_few(aliased)))
    if frail.any():
        notes.append(NearlyAliasedColumns(first_few(names[frail])))
    return notes
