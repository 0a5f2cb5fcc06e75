"""The specification of a fit: its family, columns and covariance structures, with `coef` laid out over them.

`coef` holds, in this order: the sparse random terms, the wide fixed columns, the dense random terms, the smooths, and
the dense coefficients. All but the last are the `n_sparse` columns of Z, whose Gram matrix is stored sparsely, and the
last are the `n_dense` columns of X. Those of X are in the order of the linear predictors that they belong to.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.covariance import Setting, Smooth, Structure, make_structure
from bigglmm.covariance.geostatistical import distinct_points
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.design import Design
from bigglmm.design.parts import SmoothDesign
from bigglmm.families.base import Family
from bigglmm.formula.nodes import Column
from bigglmm.formula.splines import positions
from bigglmm.formula.terms import RandomTerm, is_one_grouping
from bigglmm.limits import MAX_NODES
from bigglmm.passes.layout import Basis, Layout, Place


class _Arrangement(NamedTuple):
    """The positions in `coef` of each structure's effects, and of the wide columns."""

    spans: list[slice]
    wide_span: slice


@dataclass(frozen=True, eq=False)
class Model:
    """A model, apart from its rows and from the values of its parameters.

    shifts: the centre that is taken from the value of each fixed slot.
    dropped: the aliased columns of the design. wide: the slots with so many columns that they count as part of Z.
    to_user: the matrix that undoes the centring of the dense coefficients.
    unit: the size of a variance of the linear predictor that matters.
    structures: those of the random terms, and then those of the smooths.
    ridge: what is added to the last rows and columns of XtWX, to fix the directions that have reached infinity.
    limits: for as many of the last coefficients, the infinity that each has reached; 0 if it is finite, and NaN if it
    no longer matters.
    """

    family: Family
    design: Design
    shifts: Floats
    dropped: Bools
    wide: Bools
    to_user: Floats
    unit: float = 1.0
    structures: Sequence[Structure] = ()
    reml: bool = False
    ridge: Floats | None = None
    limits: Floats | None = None

    @cached_property
    def _is_wide_column(self) -> Bools:
        flags = np.zeros(len(self.dropped) + 1, bool)  # the last takes the column -1
        for slot, is_wide in zip(self.design.parts.slots, self.wide, strict=True):
            flags[slot.columns] = is_wide
        return flags[:-1] & ~self.dropped

    @cached_property
    def _arrangement(self) -> _Arrangement:
        lengths = [structure.width * structure.size for structure in self.structures]
        sparse = [k for k, structure in enumerate(self.structures) if not structure.dense]
        dense = [k for k, structure in enumerate(self.structures) if structure.dense]
        lengths.append(int(self._is_wide_column.sum()))
        wide = len(self.structures)
        spans = [slice(0)] * len(lengths)
        start = 0
        for k in [*sparse, wide, *dense]:
            spans[k] = slice(start, start + lengths[k])
            start += lengths[k]
        return _Arrangement(spans[:wide], spans[wide])

    @property
    def spans(self) -> list[slice]:
        """The positions in `coef` of each structure's effects, by effect and then by level."""
        return self._arrangement.spans

    @property
    def wide_span(self) -> slice:
        return self._arrangement.wide_span

    @cached_property
    def smooth_span(self) -> slice:
        """The positions of all the smooths."""
        return slice(min((self.spans[k].start for k in self.smooths), default=self.n_sparse), self.n_sparse)

    @property
    def terms(self) -> list[Structure]:
        """The random terms as users know them, which leaves out the smooths."""
        return [structure for structure in self.structures if not structure.is_smooth]

    @property
    def smooths(self) -> dict[int, Smooth]:
        """The smooths, by their numbers among the structures."""
        return {k: cast(Smooth, structure) for k, structure in enumerate(self.structures) if structure.is_smooth}

    @cached_property
    def n_sparse(self) -> int:
        """The number of columns of Z."""
        return max(span.stop for span in (*self.spans, self.wide_span))

    @cached_property
    def n_dense(self) -> int:
        """The number of columns of X."""
        return self.n_coefficients - int(self._is_wide_column.sum())

    @cached_property
    def n_further(self) -> int:
        """The number of the further predictors' coefficients, which end `coef`.

        REML does not integrate them out, as they may have no bound.
        """
        columns = (slot.columns[slot.columns >= 0] for slot in self.design.parts.slots if slot.predictor)
        return sum(int((~self.dropped[of_slot]).sum()) for of_slot in columns)

    @cached_property
    def n_coefficients(self) -> int:
        """The number of fixed columns, wide and dense."""
        return int((~self.dropped).sum())

    @cached_property
    def n_effects(self) -> int:
        """The number of the random terms' and the smooths' effects."""
        return self.n_sparse + self.n_dense - self.n_coefficients

    @property
    def effects_per_row(self) -> int:
        """The number of random effects that a row has."""
        return sum(structure.width for structure in self.terms)

    @cached_property
    def is_random(self) -> Bools:
        """Which positions of `coef` have a prior."""
        flags = np.arange(self.n_sparse + self.n_dense) < self.n_sparse
        flags[self.wide_span] = False
        return flags

    @cached_property
    def is_systematic(self) -> Bools:
        """Which positions are coefficients or a smooth's effects, of which an estimate for the population is made."""
        flags = ~self.is_random
        flags[self.smooth_span] = True
        return flags

    @cached_property
    def positions(self) -> Ints:
        """The position in `coef` of each column of the design, or -1 if it was dropped."""
        positions = np.full(len(self.dropped), -1, np.int32)
        positions[self._is_wide_column] = np.arange(self.wide_span.start, self.wide_span.stop)
        positions[~self._is_wide_column & ~self.dropped] = self.n_sparse + np.arange(self.n_dense)
        return positions

    def _fixed_places(self) -> list[Place]:
        """Return a place for each fixed slot that has any column left after the aliased ones are dropped."""
        position_of = np.append(self.positions, np.int32(-1))  # the column -1 keeps the position -1
        places = (
            Place(slot.key, slot.value, float(shift), position_of[slot.columns], slot.predictor)
            for slot, shift in zip(self.design.parts.slots, self.shifts, strict=True)
        )
        return [place for place in places if (place.columns >= 0).any()]

    def _smooth_layout(self, design: SmoothDesign, k: int) -> tuple[list[Place], Basis]:
        """Return a place for each of the B-splines that a row has in the k-th structure, and their basis."""
        smooth = self.smooths[k]
        curve_starts = self.spans[k].start + smooth.length * smooth.block_of_level.astype(np.int32)
        # Positions in `coef`, as (a row's B-splines, codes). A code is a curve and an interval of each margin.
        columns = (curve_starts[:, None] + positions(smooth.splines)[:, None]).reshape(len(design.values), -1)
        places = [
            Place(design.key, value, 0.0, of_value, design.term.predictor)
            for value, of_value in zip(design.values, columns, strict=True)
        ]
        # Each margin's interval at each code, by which its cubic pieces are looked up.
        intervals = np.indices((len(curve_starts), *(spline.intervals for spline in smooth.splines)))[1:]
        tables = [spline.table[interval.ravel()] for spline, interval in zip(smooth.splines, intervals, strict=True)]
        # The loops take the B-splines in fours, as (fours, codes, 4).
        by_quad = columns.reshape(-1, 4, columns.shape[1]).transpose(0, 2, 1)
        return places, Basis(design.key, design.margins, design.by, design.values, tables, by_quad)

    def _random_places(self) -> list[Place]:
        """Return a place for each effect of each random term, such as its intercept and each of its slopes."""
        places = []
        for random, structure, span in zip(self.design.parts.random, self.structures, self.spans, strict=False):
            for effect, (value, shift) in enumerate(zip(random.values, structure.setting.shifts, strict=True)):
                columns = (span.start + effect * structure.size + structure.index).astype(np.int32)
                places.append(Place(random.key, value, float(shift), columns, random.term.predictor))
        return places

    @cached_property
    def layout(self) -> Layout:
        """The places of the fixed columns, then of the smooths, and last of the random terms."""
        places = self._fixed_places()
        bases = []
        for design, k in zip(self.design.parts.smooths, self.smooths, strict=False):
            of_smooth, basis = self._smooth_layout(design, k)
            places += of_smooth
            bases.append(basis)
        places += self._random_places()
        return Layout(places, self.n_sparse, self.n_dense, ridge=self.ridge, bases=bases)

    @property
    def takes_quadrature(self) -> bool:
        """Whether the likelihood is a product of integrals over the few effects of each group."""
        is_grouped = is_one_grouping(self.design.roles.formula.penalised)
        return is_grouped and self.effects_per_row <= len(MAX_NODES) and self.family.is_unbounded

    @property
    def is_coarse(self) -> bool:
        """Whether any structure's likelihood is known only roughly."""
        return any(structure.is_coarse for structure in self.structures)

    @cached_property
    def ill_conditioned_term(self) -> int | None:
        """The number of the largest of the ill-conditioned terms, if there is any."""
        numbers = (k for k, structure in enumerate(self.terms) if structure.ill_conditioned)
        return max(numbers, key=lambda k: self.structures[k].size, default=None)

    @property
    def has_intercept(self) -> bool:
        """Whether the fixed columns of the first predictor span a constant."""
        return any(slot.value < 0 and slot.predictor == 0 for slot in self.design.parts.slots)

    def holds_mean_of(self, term: RandomTerm) -> bool:
        """Tell whether the fixed columns span what a random term's first effect multiplies: a constant, or a slope."""
        parts = self.design.parts
        value = next(random.values[0] for random in parts.random if random.term.name == term.name)
        return any(slot.value == value and slot.predictor == 0 for slot in parts.slots)

    def effects(self, coef: Floats) -> Floats:
        """Return `coef` with zeros in place of the coefficients."""
        b = coef.copy()
        b[self.wide_span] = 0
        b[self.n_sparse :] = 0
        return b

    def coefficients(self, coef: Floats) -> Floats:
        """Return the coefficients in the user's units, by column of the design, with NaN for those dropped."""
        return np.concatenate([coef[: self.n_sparse], self.to_user @ coef[self.n_sparse :], [np.nan]])[self.positions]

    def unbounded(self) -> Floats:
        """Return, by column of the design, the infinity that its coefficient has reached.

        That is 0 for a coefficient that is finite or was dropped, and NaN for one that no longer matters.
        """
        limits = np.zeros(0) if self.limits is None else self.limits
        return np.concatenate([np.zeros(self.n_sparse + self.n_dense - len(limits)), limits, [0]])[self.positions]

    def term_at(self, position: int) -> str:
        """Return the name of the fixed term that has a position in `coef`."""
        column = int(np.flatnonzero(self.positions == position)[0])
        return next(name for name, columns in self.design.parts.terms.items() if column in columns)

    def with_setting(self, k: int, **changes: object) -> Model:
        """Return the model with some fields of the k-th structure's `Setting` changed."""
        structures = list(self.structures)
        structures[k] = make_structure(replace(structures[k].setting, **changes))  # type: ignore[arg-type]
        return replace(self, structures=structures)


def join_graphs(design: Design, graphs: Mapping[str, Neighbours]) -> dict[str, Neighbours]:
    """Return the graphs, each joined to the levels of its column."""
    labels = [node.text for node in design.variables.labels]
    return {name: graph.join(design.levels[labels.index(name)], name) for name, graph in graphs.items()}


def settings(design: Design, graphs: Mapping[str, Neighbours], unit: float = 1.0) -> list[Setting]:
    """Return the setting of each random term and then of each smooth, with its values neither centred nor scaled."""

    def levels_of_side(side: RandomTerm, levels: tuple[Array, ...]) -> tuple[Array, ...]:
        """Return the levels of one side of an interaction: its distinct points, or the levels of its column."""
        if side.is_geostatistical:
            sites, _ = distinct_points(*levels[:2])
            return sites
        return (design.levels[design.label(Column(side.columns[0]))],)

    def of_term(term: RandomTerm, levels: tuple[Array, ...]) -> Setting:
        sides = tuple(of_term(side, levels_of_side(side, levels)) for side in term.sides)
        return Setting(term, levels, unit, graphs[term.columns[0]] if term.is_areal else None, sides=sides)

    each = []
    for random in design.parts.random:
        setting = of_term(random.term, design.key_levels(random.key))
        n_values = len(random.values)
        each.append(replace(setting, effects=random.names, shifts=np.zeros(n_values), scales=np.ones(n_values)))
    for smooth in design.parts.smooths:
        levels = () if smooth.levels is None else (smooth.levels,)
        sums = np.array(design.states[smooth.term.basis].learned["sums"])
        each.append(Setting(smooth.term, levels, unit, splines=design.splines(smooth.term.margins), sums=sums))
    return each
