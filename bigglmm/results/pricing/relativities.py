"""`Fit.relativities`: one table, in which the product of a risk's rows is its prediction for a unit of exposure.

The linear predictor is split about the base risk, which has every rating factor at its base. A factor's block is its
difference from there, and an interaction's is what the blocks of its parts leave: a difference of differences.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.analysis import ArbitraryRelativities, BeyondFittedRange, ExposureUnknown
from bigglmm.formula.nodes import Node
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.limits import MAX_MEANS
from bigglmm.results.marginal.curve import extrapolated_columns
from bigglmm.results.marginal.grid_rows import grid_rows, interval_columns, is_inestimable
from bigglmm.results.marginal.reference_grid import ReferenceGrid
from bigglmm.results.prediction.encoding import RowEncoder
from bigglmm.results.prediction.reading import open_rows
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.pricing.exposure import exposure_of, observed_columns, observed_rows
from bigglmm.results.pricing.rating_factors import RatingFactor, RatingTerm, rating_terms, trend_centres
from bigglmm.results.tables.effects import effect_intervals, term_effects
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution
from bigglmm.values.labels import spell

if TYPE_CHECKING:
    import pandas as pd


class _Block(NamedTuple):
    """The rows of one term, with `estimate`, `se`, `lower` and `upper` on the scale of the link.

    is_arbitrary: whether some of them depend on which aliased column was dropped.
    """

    name: str
    levels: list[str]
    columns: dict[str, Floats]
    is_base: Bools
    exposure: Floats
    is_arbitrary: bool = False


@dataclass(frozen=True, eq=False)
class _ExposureSums:
    """Sums the exposure by the levels of each fixed block, and then of each random term that is included."""

    solution: Solution
    terms: Sequence[RatingTerm]
    random: tuple[int, ...]

    @property
    def sizes(self) -> list[int]:
        structures = self.solution.model.structures
        return [math.prod(term.shape) for term in self.terms] + [structures[k].size for k in self.random]

    def _levels(self, batch: Batch, encoder: RowEncoder) -> list[Ints]:
        """Return the rows' positions in each block, with -1 for a level that was not fitted."""
        model = self.solution.model
        factors = {factor.node: factor for term in self.terms for factor in term.factors}
        codes = {node: factor.codes(model.design, batch) for node, factor in factors.items()}
        positions: list[Ints] = []
        for term in self.terms:
            position = np.zeros(batch.n, np.int64)
            for factor in term.factors:
                code = codes[factor.node]
                position = np.where((position < 0) | (code < 0), -1, position * len(factor.levels) + code)
            positions.append(position)
        for k in self.random:
            level_codes, levels = encoder.levels(k, batch, Remarks())
            positions.append(model.structures[k].locate(levels)[level_codes])
        return positions

    def of_partition(self, partition: Partition, types: Types, where: Node | None) -> Floats:
        """Return the sums of all the blocks, end to end."""
        model = self.solution.model
        encoder = RowEncoder(self.solution, self.random)
        sums = [np.zeros(size) for size in self.sizes]
        for batch, observed in observed_rows(partition, types, where, model):
            exposure = exposure_of(observed, model)
            for of_block, positions in zip(sums, self._levels(batch, encoder), strict=True):
                is_fitted = positions >= 0
                np.add.at(of_block, positions[is_fitted], exposure[is_fitted])
        return np.concatenate(sums)


def _exposures_of_partition(partition: Partition, sums: _ExposureSums, types: Types, where: Node | None) -> Floats:
    return sums.of_partition(partition, types, where)


def _read_exposures(sums: _ExposureSums, source: Source, executor: Executor) -> tuple[Floats, list[Finding]]:
    """Return the sums over a source's rows, and any warnings of the reading."""
    selection, where = open_rows(sums.solution, source, observed_columns(sums.solution.model))
    arguments = executor.share(sums), selection.types, where
    exposures: Floats | None = executor.fold(_exposures_of_partition, selection.partitions, *arguments, label="Summing")
    if exposures is None or not exposures.any():
        raise BigGLMMError(f"No rows of {source.describe()} have an exposure. Check the rows, and any where=.")
    return exposures, [note for note in selection.notes if note.warning]


def _grid_of_term(solution: Solution, term: RatingTerm, factors: Mapping[Node, RatingFactor]) -> ReferenceGrid:
    """Return the grid over a block's levels, with every other rating factor at its base."""
    kept = [factor.node for factor in term.factors]
    numbers = {}
    levels = {}
    for node, factor in factors.items():
        is_used = np.full(len(factor.levels), node in kept)
        is_used[factor.base] = True
        if factor.is_number:
            numbers[factor.name] = factor.levels[is_used]
        else:
            levels[node] = is_used
    return ReferenceGrid(solution.model.design, kept, {}, numbers=numbers, levels=levels)


def _less_base(factor: RatingFactor) -> sparse.csr_matrix:
    """Return the matrix that takes the base's value from that of each level."""
    identity = sparse.identity(len(factor.levels), format="csr")
    return identity - identity[np.full(len(factor.levels), factor.base)]


def _with_infinite_cells(solution: Solution, term: RatingTerm, grid: ReferenceGrid, estimate: Floats) -> Floats:
    """Return a block's estimates, which are infinite at its levels that were set aside as such."""
    design = solution.model.design
    nodes = {factor.node for factor in term.factors}
    for labels, signs in design.infinite.items():
        if not term.predictor and {design.variables.labels[label] for label in labels} == nodes:
            for sign in (-1, 1):
                is_infinite = grid.share_flagged(design.parts.key(labels), signs == sign) > 0
                estimate = np.where(is_infinite, sign * np.inf, estimate)
    return estimate


def _fixed_block(
    solution: Solution, term: RatingTerm, factors: Mapping[Node, RatingFactor], exposure: Floats, alpha: float
) -> _Block:
    """Return the block of a rating term: each level's difference from the base, with its limits and its exposure."""
    grid = _grid_of_term(solution, term, factors)
    # The Kronecker product subtracts the base along each factor, which for an interaction differences the differences.
    differences = reduce(sparse.kron, map(_less_base, term.factors), sparse.identity(1))
    rows = grid_rows(solution, grid, term.predictor, term.model_terms).combined(differences)
    estimate = _with_infinite_cells(solution, term, grid, rows.over_coef @ solution.coef)

    is_base = np.full(grid.n_results, not term.factors)
    for factor in term.factors:
        is_base |= grid.codes[factor.node] == factor.base
    levels = [":".join(words) for words in product(*(spell(factor.levels) for factor in term.factors))]
    is_arbitrary = bool((is_inestimable(solution, rows) & np.isfinite(estimate)).any())
    columns = interval_columns(solution, rows, estimate, alpha)
    return _Block(term.name, levels, columns, is_base, exposure, is_arbitrary)


def _random_blocks(solution: Solution, k: int, exposure: Floats, alpha: float) -> list[_Block]:
    """Return a block for each of a random term's effects."""
    structure = solution.model.structures[k]
    intervals = effect_intervals(solution, k, alpha=alpha)
    se = term_effects(solution, k).se
    columns = {"estimate": intervals.estimate, "se": se, "lower": intervals.lower, "upper": intervals.upper}
    levels = [":".join(words) for words in zip(*map(spell, intervals.labels), strict=True)]
    blocks = []
    for j, effect in enumerate(structure.setting.effects):
        name = f"{structure.name}[{effect}]" if structure.width > 1 else structure.name
        of_effect = {title: values[j :: structure.width] for title, values in columns.items()}
        blocks.append(_Block(name, levels, of_effect, np.zeros(structure.size, bool), exposure))
    return blocks


def _as_table(blocks: Sequence[_Block]) -> pd.DataFrame:
    """Return the blocks as one frame, on the scale of ratios."""
    import pandas as pd

    def joined(title: str) -> Floats:
        return np.concatenate([block.columns[title] for block in blocks])

    with np.errstate(over="ignore"):
        estimate = np.exp(joined("estimate"))
        columns: dict[str, Array] = {"estimate": estimate, "se": estimate * joined("se")}
        columns |= {title: np.exp(joined(title)) for title in ("lower", "upper")}
    columns["exposure"] = np.concatenate([block.exposure for block in blocks])
    columns["base"] = np.concatenate([block.is_base for block in blocks])

    # With the terms coded in the table's order, pandas finds a term's rows without a search.
    term_codes, terms = pd.factorize(np.array([block.name for block in blocks], object))
    level_codes, levels = pd.factorize(np.array([level for block in blocks for level in block.levels], object))
    term_codes = np.repeat(term_codes, [len(block.levels) for block in blocks])
    return pd.DataFrame(columns, pd.MultiIndex([terms, levels], [term_codes, level_codes], names=["term", "level"]))


def rating_table(
    solution: Solution,
    factors: Mapping[Node, RatingFactor],
    random: tuple[int, ...],
    alpha: float,
    rows: tuple[Source, Executor] | None,
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the table of `Fit.relativities`, and any warnings. Without rows to read, the exposures are NaN."""
    predictors = range(solution.model.family.n_predictors)
    terms = [term for predictor in predictors for term in rating_terms(solution, factors, predictor)]
    for term in terms:
        if math.prod(term.shape) > MAX_MEANS:
            raise BigGLMMError(
                f"{term.name} would have {math.prod(term.shape):,} rows, and the limit is {MAX_MEANS:,}. Give its "
                "numbers shorter grids with at=, or use ratios()."
            )

    sums = _ExposureSums(solution, terms, random)
    notes: list[Finding]
    if rows is None:
        all_exposures = np.full(sum(sums.sizes), np.nan)
        notes = [ExposureUnknown()]
    else:
        all_exposures, notes = _read_exposures(sums, *rows)
    exposures = iter(np.split(all_exposures, np.cumsum(sums.sizes)[:-1]))
    blocks = [_fixed_block(solution, term, factors, next(exposures), alpha) for term in terms]
    for k in random:
        blocks += _random_blocks(solution, k, next(exposures), alpha)

    grids = {factor.name: factor.levels for factor in factors.values() if factor.is_number}
    extrapolated = set(extrapolated_columns(solution, grids)) - set(trend_centres(solution))
    notes += [BeyondFittedRange(name) for name in sorted(extrapolated)]
    arbitrary = tuple(block.name for block in blocks if block.is_arbitrary)
    if arbitrary:
        notes.append(ArbitraryRelativities(arbitrary))
    return _as_table(blocks), notes
