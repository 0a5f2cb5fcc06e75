"""The specification of a fit: family, columns and covariance structures, with x laid out over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.covariance import Setting, Smooth, Structure, make_structure
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.design import Design
from bigglmm.families.base import Family
from bigglmm.formula.nodes import Column
from bigglmm.formula.splines import positions
from bigglmm.formula.terms import RandomTerm, is_one_grouping
from bigglmm.limits import MAX_NODES
from bigglmm.passes.layout import Basis, Layout, Place


@dataclass(frozen=True, eq=False)
class Model:
    """x holds the sparse random terms, the wide fixed columns, the dense random terms, the smooths, then the other p
    columns. structures: of the random terms, and then of the smooths.

    shifts: the centre taken from the value of each fixed slot. to_user: undoes it, for the last p of x.
    dropped: the aliased columns of the design. wide: the slots whose columns are treated as sparse.
    ridge: as in `Layout`. limits: for as many of the last coefficients, the infinity that each has reached; 0 if it is
    finite, and NaN if it no longer matters.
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
    def _wide_columns(self) -> Bools:
        flags = np.zeros(len(self.dropped) + 1, bool)
        for slot, wide in zip(self.design.parts.slots, self.wide, strict=True):
            flags[slot.columns] = wide
        return flags[:-1] & ~self.dropped

    @cached_property
    def _arrangement(self) -> tuple[list[slice], slice]:
        spans, end = {}, 0
        for dense in (False, True):
            if dense:
                wide = slice(end, end := end + int(self._wide_columns.sum()))
            for k, structure in enumerate(self.structures):
                if structure.dense == dense:
                    spans[k] = slice(end, end := end + structure.width * structure.size)
        return [spans[k] for k in range(len(spans))], wide

    @property
    def spans(self) -> list[slice]:
        return self._arrangement[0]

    @property
    def wide_span(self) -> slice:
        return self._arrangement[1]

    @property
    def terms(self) -> list[Structure]:
        """The random terms as users know them, which leaves out the smooths."""
        return [structure for structure in self.structures if not structure.is_smooth]

    @property
    def smooths(self) -> dict[int, Smooth]:
        return {k: cast(Smooth, structure) for k, structure in enumerate(self.structures) if structure.is_smooth}

    @cached_property
    def smooth_span(self) -> slice:
        return slice(min((self.spans[k].start for k in self.smooths), default=self.n_sparse), self.n_sparse)

    @cached_property
    def n_sparse(self) -> int:
        return max(span.stop for span in (*self.spans, self.wide_span))

    @cached_property
    def n_dense(self) -> int:
        return int((~self.dropped).sum() - self._wide_columns.sum())

    @cached_property
    def n_further(self) -> int:
        """The coefficients of the zeros, which end x. REML does not integrate them out, as they may have no bound."""
        columns = (slot.columns[slot.columns >= 0] for slot in self.design.parts.slots if slot.predictor)
        return sum(int((~self.dropped[own]).sum()) for own in columns)

    @cached_property
    def is_random(self) -> Bools:
        """Which positions of x are random effects."""
        flags = np.arange(self.n_sparse + self.n_dense) < self.n_sparse
        flags[self.wide_span] = False
        return flags

    @cached_property
    def is_systematic(self) -> Bools:
        """Which are coefficients, or the smooths' effects: what an estimate for the population is made of."""
        flags = ~self.is_random
        flags[self.smooth_span] = True
        return flags

    def effects(self, x: Floats) -> Floats:
        """With zeros in place of the coefficients."""
        b = x.copy()
        b[self.wide_span] = b[self.n_sparse :] = 0
        return b

    @cached_property
    def n_coefficients(self) -> int:
        return int((~self.dropped).sum())

    @cached_property
    def n_effects(self) -> int:
        return self.n_sparse + self.n_dense - self.n_coefficients

    @cached_property
    def positions(self) -> Ints:
        """Of each column of the design in x; -1 if it was dropped."""
        at = np.full(len(self.dropped), -1, np.int32)
        at[self._wide_columns] = np.arange(self.wide_span.start, self.wide_span.stop)
        at[~self._wide_columns & ~self.dropped] = self.n_sparse + np.arange(self.n_dense)
        return at

    @cached_property
    def layout(self) -> Layout:
        parts, at = self.design.parts, np.append(self.positions, np.int32(-1))
        pairs = zip(parts.slots, self.shifts, strict=True)
        fixed = (Place(s.key, s.value, float(c), at[s.columns], s.predictor) for s, c in pairs)
        places = [place for place in fixed if (place.columns >= 0).any()]
        bases = []
        for smooth, (k, curves) in zip(parts.smooths, self.smooths.items(), strict=False):
            starts = self.spans[k].start + curves.length * curves.block_of_level.astype(np.int32)
            local = (starts[:, None] + positions(curves.splines)[:, None]).reshape(len(smooth.values), -1)
            places += [
                Place(smooth.key, value, 0.0, own, smooth.term.predictor)
                for value, own in zip(smooth.values, local, strict=True)
            ]
            cells = np.indices((len(starts), *(spline.intervals for spline in curves.splines)))[1:]
            tables = [spline.table[own.ravel()] for spline, own in zip(curves.splines, cells, strict=True)]
            bases.append(
                Basis(
                    smooth.key,
                    smooth.margins,
                    smooth.by,
                    smooth.values,
                    tables,
                    local.reshape(-1, 4, local.shape[1]).transpose(0, 2, 1),
                )
            )
        for random, structure, span in zip(parts.random, self.structures, self.spans, strict=False):
            for e, (value, shift) in enumerate(zip(random.values, structure.setting.shifts, strict=True)):
                columns = (span.start + e * structure.size + structure.index).astype(np.int32)
                places.append(Place(random.key, value, float(shift), columns, random.term.predictor))
        return Layout(places, self.n_sparse, self.n_dense, ridge=self.ridge, bases=bases)

    @property
    def effects_per_row(self) -> int:
        """The random effects that a row has."""
        return sum(structure.width for structure in self.terms)

    @property
    def takes_quadrature(self) -> bool:
        grouped = is_one_grouping(self.design.roles.formula.penalised)
        return grouped and self.effects_per_row <= len(MAX_NODES) and self.family.is_unbounded

    @property
    def is_coarse(self) -> bool:
        return any(structure.is_coarse for structure in self.structures)

    @cached_property
    def ill_conditioned_term(self) -> int | None:
        """The largest of the stiff terms, if there is any."""
        found = (k for k, own in enumerate(self.terms) if own.ill_conditioned)
        return max(found, key=lambda k: self.structures[k].size, default=None)

    @property
    def has_intercept(self) -> bool:
        """Whether the fixed columns span a constant."""
        return any(slot.value < 0 and not slot.predictor for slot in self.design.parts.slots)

    def coefficients(self, x: Floats) -> Floats:
        """In the user's units, by column of the design; NaN where dropped."""
        return np.concatenate([x[: self.n_sparse], self.to_user @ x[self.n_sparse :], [np.nan]])[self.positions]

    def unbounded(self) -> Floats:
        """`limits`, by column of the design."""
        own = np.zeros(0) if self.limits is None else self.limits
        return np.concatenate([np.zeros(self.n_sparse + self.n_dense - len(own)), own, [0]])[self.positions]

    def term_at(self, position: int) -> str:
        column = int(np.flatnonzero(self.positions == position)[0])
        return next(name for name, columns in self.design.parts.terms.items() if column in columns)

    def with_setting(self, k: int, **changes: object) -> Model:
        changed = make_structure(replace(self.structures[k].setting, **changes))  # type: ignore[arg-type]
        return replace(self, structures=[changed if j == k else s for j, s in enumerate(self.structures)])


def join_graphs(design: Design, graphs: Mapping[str, Neighbours]) -> dict[str, Neighbours]:
    labels = [node.text for node in design.variables.labels]
    return {name: graph.join(design.levels[labels.index(name)], name) for name, graph in graphs.items()}


def settings(design: Design, graphs: Mapping[str, Neighbours], unit: float = 1.0) -> list[Setting]:
    """For each random term and then each smooth, with its values neither centred nor scaled."""

    def plain(term: RandomTerm, levels: tuple[Array, ...]) -> Setting:
        sides = tuple(plain(side, (design.levels[design.label(Column(side.columns[0]))],)) for side in term.sides)
        return Setting(term, levels, unit, graphs[term.columns[0]] if term.is_areal else None, sides=sides)

    found = [
        replace(
            plain(random.term, design.key_levels(random.key)),
            effects=random.names,
            shifts=np.zeros(len(random.values)),
            scales=np.ones(len(random.values)),
        )
        for random in design.parts.random
    ]
    for term, *_, levels, _ in design.parts.smooths:
        splines, sums = design.splines(term.margins), np.array(design.states[term.basis].learned["sums"])
        found.append(Setting(term, () if levels is None else (levels,), unit, splines=splines, sums=sums))
    return found
