"""The variables of a rating table, each with its levels and its base, and the sets of them that share a term."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Ints
from bigglmm.design.design import Design
from bigglmm.design.reading import label_of
from bigglmm.errors import BigGLMMError
from bigglmm.fitting.reopening import Origin
from bigglmm.formula.evaluate import evaluate_number
from bigglmm.formula.nodes import Column, Node, columns_of
from bigglmm.formula.terms import Factor
from bigglmm.io.rows.batches import Batch
from bigglmm.results.marginal.curve import FixedTerm, terms_of_predictor
from bigglmm.results.marginal.means import column_means, title_of
from bigglmm.results.marginal.reference_grid import categorical_factors, fixed_factors, levels_of
from bigglmm.results.marginal.settings import (
    GridSettings,
    as_column,
    as_numbers,
    column_ranges,
    finite_range,
    number_columns,
    round_grid,
)
from bigglmm.results.prediction.labels import code_label
from bigglmm.system.solution import Solution

_MOST_STEPS = 20  # of a number's grid


class RatingFactor(NamedTuple):
    """A factor with its levels, or a column of numbers with its grid in rising order. base: a position among those."""

    name: str
    node: Node
    levels: Array
    base: int
    is_number: bool = False

    def codes(self, design: Design, batch: Batch) -> Ints:
        """Return each row's level, which is -1 if it was not fitted. A number takes the nearest point of its grid."""
        if self.is_number:
            grid = as_numbers(self.levels)
            midpoints = (grid[:-1] + grid[1:]) / 2
            return np.digitize(evaluate_number(self.node, batch.values, {}), midpoints)
        if self.node not in design.variables.labels:  # truth values that are used as numbers
            return np.asarray(batch.values[self.node], np.int64)
        given = code_label(label_of(batch, self.node))
        return design.finders[design.label(self.node)](given.values)[given.codes]


class RatingTerm(NamedTuple):
    """A block of the table: the rating factors that it crosses, and the names of the terms that hold them all."""

    name: str
    predictor: int
    factors: tuple[RatingFactor, ...]
    model_terms: set[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.levels) for factor in self.factors)


def _columns_as_numbers(design: Design) -> list[str]:
    """Return the columns that some fixed term or smooth uses as numbers."""
    return columns_of(*(each.node for each in fixed_factors(design) if not design.variables.is_categorical(each)))


def _grid_columns(design: Design) -> list[str]:
    """Return the columns that need a grid. One that is only in bands does not."""
    return [name for name in _columns_as_numbers(design) if name in number_columns(design)]


def _nodes_of(design: Design, factor: Factor) -> list[Node]:
    """Return the rating factors, as expressions, that determine the value of one factor of a term.

    Those are its columns. But a categorical factor is a rating factor itself, unless its columns all are.
    """
    columns = columns_of(factor.node)
    if design.variables.is_categorical(factor):
        rated_columns = _grid_columns(design)
        if not factor.categorical:
            rated_columns += [each.node.text for each in categorical_factors(design) if isinstance(each.node, Column)]
        if not set(columns) <= set(rated_columns):
            return [factor.node]
    return [Column(name) for name in columns]


def _base_level(design: Design, node: Node) -> int:
    """Return the level that has no coefficient. If every level has one, it is the first that is finite."""
    label = design.label(node)
    is_finite = design.infinite.get((label,), np.zeros(len(design.levels[label]))) == 0
    for slot in design.parts.slots:
        key = design.parts.keys[slot.key] if slot.key >= 0 else None
        if key is not None and label in key.labels:
            by_level = np.moveaxis(slot.columns.reshape(design.shape(key)), key.labels.index(label), 0)
            has_no_column = (by_level.reshape(len(by_level), -1) < 0).all(axis=1)
            if (has_no_column & is_finite).any():
                return int((has_no_column & is_finite).argmax())
    return int(is_finite.argmax())


def _check_settings(design: Design, at: GridSettings, reference: GridSettings) -> None:
    """Refuse levels in `at`, values for a column that has no grid, and more than one base for a name."""
    if at.levels:
        raise BigGLMMError("at gives the grids of numbers, and a factor has all its levels. For a base use reference=.")
    for name in (*at.numbers, *reference.numbers):
        if name not in _grid_columns(design):
            raise BigGLMMError(
                f"{name} is only in bands or an offset, so it has no grid. For a band as the base, name its term in "
                "reference=, as the table spells both."
            )
    sizes = [*map(len, reference.numbers.values()), *(flags.sum() for flags in reference.levels.values())]
    if any(size != 1 for size in sizes):
        raise BigGLMMError('reference must give one base for each name, as {"age": 40, "region": "north"}.')


def _number_factors(
    solution: Solution, origin: Origin, data: object, grids: Mapping[str, Array], bases: Mapping[str, Array]
) -> list[RatingFactor]:
    """Return a rating factor for each column of numbers that needs a grid.

    `grids` and `bases` have those that are given, by column. By default a column has a round grid, whose base is the
    point nearest its mean.
    """
    design = solution.model.design
    names = _grid_columns(design)
    purpose = "relativities"
    ranges = column_ranges(solution, origin, data, purpose) if set(names) - set(grids) else {}
    means = column_means(solution, origin, data, purpose) if set(names) - set(bases) else {}
    factors = []
    for name in names:
        grid = grids.get(name)
        if grid is None:
            grid = as_column(design, name, round_grid(*finite_range(ranges, name), _MOST_STEPS))
        grid = np.union1d(grid, bases.get(name, grid))
        centre = as_numbers(bases[name])[0] if name in bases else means[name]
        base = int(np.abs(as_numbers(grid) - centre).argmin())
        factors.append(RatingFactor(name, Column(name), grid, base, is_number=True))
    return factors


def trend_centres(solution: Solution) -> dict[str, Array]:
    """Return, for each time column whose straight line is reported within a random term, where that line is 0."""
    design = solution.model.design
    centres = {}
    for k, structure in enumerate(solution.model.terms):
        trend = solution.trend(k)
        if trend is not None:
            name = structure.term.columns[0]
            # The first time less its centred value, which `trend[0]` holds, is the centre.
            centres[name] = as_column(design, name, as_numbers(structure.labels[-1][:1]) - trend[0][:1])
    return centres


def rating_factors(
    solution: Solution, origin: Origin, data: object, at: GridSettings, reference: GridSettings
) -> dict[Node, RatingFactor]:
    """Return all the rating factors, by their expressions."""
    design = solution.model.design
    _check_settings(design, at, reference)
    numbers = _number_factors(solution, origin, data, at.numbers, reference.numbers | trend_centres(solution))
    factors = {factor.node: factor for factor in numbers}
    for factor in categorical_factors(design):
        node = factor.node
        if _nodes_of(design, factor) == [node]:
            base = int(reference.levels[node].argmax()) if node in reference.levels else _base_level(design, node)
            factors[node] = RatingFactor(title_of(factor), node, levels_of(design, node), base)
        elif node in reference.levels:
            raise BigGLMMError(f"{factor.name} follows its columns in this table. Give reference= for those.")
    for name in _columns_as_numbers(design):
        if design.variables.kinds[name] == "bool":
            factors.setdefault(Column(name), RatingFactor(name, Column(name), np.array([False, True]), base=0))
        elif Column(name) not in factors:
            raise BigGLMMError(f"{name} has neither levels nor a grid in this model. Fit it as a factor too.")
    return factors


def rating_terms(solution: Solution, factors: Mapping[Node, RatingFactor], predictor: int) -> list[RatingTerm]:
    """Return a predictor's blocks: its base, each rating factor alone, and then each set that shares some term."""
    design = solution.model.design
    prefix = design.roles.further[predictor - 1].prefix if predictor else ""
    model_terms = terms_of_predictor(design, predictor)
    trends = [] if predictor else [[Column(name)] for name in trend_centres(solution)]

    def is_trend(term: FixedTerm) -> bool:
        return [factor.node for factor in term.factors] in trends

    blocks: dict[frozenset[Node], RatingTerm] = {}
    for term in model_terms:
        if is_trend(term):
            continue
        # A term belongs to the block of every subset of its rating factors.
        nodes = list(dict.fromkeys(node for factor in term.factors for node in _nodes_of(design, factor)))
        for size in range(1, len(nodes) + 1):
            for subset in combinations(nodes, size):
                crossed = tuple(factors[node] for node in subset)
                name = prefix + ":".join(factor.name for factor in crossed)
                block = blocks.setdefault(frozenset(subset), RatingTerm(name, predictor, crossed, set()))
                block.model_terms.update(term.names)
    base = RatingTerm(f"{prefix}Intercept", predictor, (), {name for term in model_terms for name in term.names})
    return [base, *sorted(blocks.values(), key=lambda block: len(block.factors))]
