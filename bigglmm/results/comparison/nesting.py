"""Whether one fit's model lies within another's, and whether they are of the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.covariance import Structure
from bigglmm.design import opening, scan
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.setup import set_up
from bigglmm.families import MEASURED
from bigglmm.families.parameters import Variance
from bigglmm.families.response import times
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.formula.nodes import Apply, Column, Node, columns_of
from bigglmm.formula.terms import Factor, Term
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.types import Types
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.model import Model
from bigglmm.system.solution import Solution

_TURN = 0.7390851332  # radians from row to row; any angle that is no simple share of a circle will do


@dataclass(frozen=True)
class _Wave:
    """Some columns, each summed as a wave, which tells the order of their rows too, however they are partitioned.

    value, size: for each column, that sum and the sum of its squares.
    """

    rows: int
    value: NDArray[np.complex128]
    size: Floats

    @classmethod
    def of(cls, columns: Floats) -> _Wave:
        rows = columns.shape[1]
        return cls(rows, columns @ np.exp(1j * _TURN * np.arange(rows)), (columns**2).sum(1))

    def __add__(self, other: _Wave) -> _Wave:
        value = self.value + np.exp(1j * _TURN * self.rows) * other.value
        return _Wave(self.rows + other.rows, value, self.size + other.size)


def _wave(partition: Partition, model: Model, types: Types, where: Node | None) -> _Wave:
    """Sum the responses, their weights and their trials."""
    from bigglmm.results.prediction.streaming import used_rows

    total = _Wave.of(np.zeros((3, 0)))
    for _, observed in used_rows(partition, types, where, model):
        rows = model.family.response.prepare(observed)
        copies = times(np.ones_like(rows.total), observed.freq)
        weights = copies if model.family.takes_trials else times(copies, observed.var)
        total += _Wave.of(np.array([rows.total, weights, rows.weight]))
    return total


def _wave_of(fit: FittedModel) -> _Wave:
    roles, source = fit.solution.model.design.roles, fit.origin.rows(None, "compare")
    selection, where = opening.open_as_fitted(fit.solution.model.design, source, roles.columns)
    with fit.origin.executor() as executor:
        wave = executor.fold(_wave, selection.partitions, fit.solution.model, selection.types, where)
    return wave or _Wave.of(np.zeros((3, 0)))


def have_one_source(a: FittedModel, b: FittedModel) -> bool:
    """Tell whether two fits were given the very same frame or files."""
    x, y = a.origin.source, b.origin.source
    if x is None or y is None:
        return False
    return x.where == y.where and (x.path is y.path or (x.paths is not None and x.paths == y.paths))


def _observed_columns(solution: Solution) -> tuple[object, ...]:
    """Give what a fit takes as its response, its trials and its weights."""
    roles = solution.model.design.roles
    return roles.formula.outcome, roles.trials, roles.freq_weights, roles.var_weights


def _have_same_sums(a: Solution, b: Solution) -> bool:
    """Compare the count of the rows, the sum of their responses, and that of their trials or weights."""
    families = a.model.family, b.model.family
    # The weight of a count may hold its offset, and successes may also be taken as plain counts.
    weigh_alike = all(family.response.merge != "exposure" for family in families)
    weigh_alike &= families[0].takes_trials == families[1].takes_trials
    totals = [[solution.nobs, *solution.accounting["sums"][: 2 if weigh_alike else 1]] for solution in (a, b)]
    # A standardised response sums to rounding, so its sum is judged beside its spread.
    slack = 1e-9 * np.sqrt(a.nobs * np.nan_to_num(a.dispersion))
    return np.allclose(totals[0], totals[1], rtol=1e-9, atol=slack)


def have_same_rows(a: FittedModel, b: FittedModel) -> bool:
    """Tell whether two fits have the same responses, trials and weights. Without rows, only their sums can tell."""
    if not _have_same_sums(a.solution, b.solution):
        return False
    if a.origin.source is None or b.origin.source is None:
        return True
    together, named_alike = have_one_source(a, b), _observed_columns(a.solution) == _observed_columns(b.solution)
    if together and named_alike and a.solution.accounting["missing"] == b.solution.accounting["missing"]:
        return True
    with suppress(BigGLMMError):  # the files may be gone by now
        here, there = _wave_of(a), _wave_of(b)
        differ = np.abs(here.value - there.value) > 1e-5 * np.sqrt(here.size)
        have_trials = a.solution.model.family.takes_trials and b.solution.model.family.takes_trials
        if differ[: 3 if have_trials else 2].any():  # they may yet be the same rows in another order
            return named_alike and not together and (_fits_rows_of(a, b) or _fits_rows_of(b, a))
    return True


def _fits_rows_of(fit: FittedModel, other: FittedModel) -> bool:
    try:
        with other.origin.executor() as executor:
            reopen(fit.solution, other.origin.rows(None, "compare"), fit.origin.control, executor)
    except BigGLMMError:
        return False
    return True


def _plainly_within(term: Term, others: Sequence[Term]) -> bool:
    if frozenset(term) in map(frozenset, others):
        return True
    if len(term) != 1 or () not in others:
        return False
    (own,), columns = term, columns_of(term[0].node)
    return any(
        (factor.categorical and isinstance(factor.node, Column) and columns == [factor.node.name])
        or (not own.categorical and isinstance(factor.node, Apply) and _has_its_line(factor.node, own.node))
        for (factor,) in (other for other in others if len(other) == 1)
    )


def _has_its_line(transform: Apply, argument: Node) -> bool:
    """Whether a transform's columns, with a constant, span its argument."""
    spans = transform.function in ("poly", "scale", "center", "cr", "margin") or (
        transform.function == "bs" and transform.option("degree") > 0
    )
    return spans and transform.arguments[0] == argument


class Spans:
    """Tells by the rows whether some terms span others. undecided: whether that was needed, and there were none."""

    def __init__(self, small: FittedModel, large: FittedModel) -> None:
        self._fits, self.undecided = (large, small), False

    def _rank(self, origin: Origin, terms: Sequence[Term]) -> tuple[int, float]:
        model, source = self._fits[0].solution.model, origin.rows(None, "compare")
        family = MEASURED if model.family.further_predictors else model.family
        fixed = sorted({frozenset(term): term for term in terms}.values(), key=len)
        roles = model.design.roles
        roles = replace(
            roles, cluster=None, further=(), formula=replace(roles.formula, fixed=tuple(fixed), random=(), smooths=())
        )
        selection, where = opening.open_columns(source, roles.columns, roles.uses)
        request = scan.request_for(roles, selection, family, where, "drop", None)
        with origin.executor() as executor:
            dataset = scan.scan(selection, request, executor, source)
            problem = set_up(dataset, family, None, executor, Control(), False, False)
        return int((~problem.model.dropped).sum()), dataset.informative

    def __call__(self, inner: Sequence[Term], outer: Sequence[Term]) -> bool:
        if not (rest := [term for term in inner if not _plainly_within(term, outer)]):
            return True
        for origin in (fit.origin for fit in self._fits if outer and fit.origin.source is not None):
            with suppress(BigGLMMError):  # this source may lack the other's columns
                return self._rank(origin, [*outer, *rest]) == self._rank(origin, outer)
        self.undecided = bool(outer)
        return False


def _entries(structures: Sequence[Structure]) -> set[tuple[str, ...]]:
    """The covariances that some terms over the same groups leave free."""
    entries: set[tuple[str, ...]] = set()
    for structure in structures:
        pairs = combinations_with_replacement(sorted(structure.setting.effects), 2)
        entries |= {(a, b) for a, b in pairs if a == b or structure.term.options.get("correlated")}
    return entries


def _grouped_edges(inner: Sequence[Structure], outer: Sequence[Structure], spans: Spans) -> int | None:
    """For independent terms over the same groups."""
    widths = [sum(structure.width for structure in side) for side in (inner, outer)]
    if _entries(inner) <= _entries(outer):
        return widths[1] - widths[0]
    effects = [term for structure in inner for term in structure.term.effects]
    free = (structure for structure in outer if structure.term.options.get("correlated"))
    return widths[1] - widths[0] if any(spans(effects, structure.term.effects) for structure in free) else None


def _random_edges(small: Model, large: Model, spans: Spans) -> int | None:
    count = 0
    for key in {frozenset(s.term.key_columns) for s in (*small.structures, *large.structures)}:
        inner, outer = ([s for s in model.structures if set(s.term.key_columns) == key] for model in (small, large))
        plain = [s for s in outer if s.independent] if all(s.independent for s in inner) else []
        if plain and (edges := _grouped_edges(inner, plain, spans)) is not None:
            count, inner, outer = count + edges, [], [s for s in outer if not s.independent]
        for structure in inner:
            options = [
                (n, j) for j, s in enumerate(outer) if (n := s.term.kind.becomes(s.term, structure.term)) is not None
            ]
            if not options:
                return None
            count += min(options)[0]
            del outer[min(options)[1]]
        count += sum(type(p.scale) is Variance for structure in outer for p in structure.parameters)
    return count


def _held_edges(small: Solution, large: Solution) -> int | None:
    """Of the parameters that both have, those that only the smaller holds, and at an end of their range."""
    inner, outer = (
        {s.space.label(i): s.variance[i]["estimate"] if held else None for i, held in enumerate(s.setup.is_fixed)}
        for s in (small, large)
    )
    if any(held is not None and inner.get(name, held) != held for name, held in outer.items()):
        return None
    ends = (scale.ends for scale in small.space.scales)
    return sum(
        held in own and outer.get(name, 0) is None for (name, held), own in zip(inner.items(), ends, strict=True)
    )


def _zero_edges(small: Model, large: Model, spans: Spans) -> int | None:
    if small.family.zero_part == large.family.zero_part:
        terms_of_large = {further.name: further.terms for further in large.design.roles.further}
        pairs = ((further.terms, terms_of_large.get(further.name, ())) for further in small.design.roles.further)
        return 0 if all(spans(inner, outer) for inner, outer in pairs) else None
    return (
        1
        if small.family.zero_part is None and large.family.is_mixture and spans([()], large.design.roles.further_terms)
        else None
    )


def edges(small: Solution, large: Solution, spans: Spans) -> int | None:
    """The parameters that the smaller model puts on a boundary; None if it is not within the larger."""
    a, b = small.model.design.roles.formula, large.model.design.roles.formula
    inner, outer = small.model.family, large.model.family
    own = 0 if inner.name == outer.name else outer.contains.get(inner.name)
    if own is None or inner.link.name != outer.link.name or small.df >= large.df:
        return None
    counts = [
        own,
        _zero_edges(small.model, large.model, spans),
        _held_edges(small, large),
        _random_edges(small.model, large.model, spans),
    ]
    fixed = list(a.fixed)
    if set(a.offsets) != set(b.offsets):  # an offset is a term whose coefficient is held at 1
        gap = reduce(lambda x, y: Apply("+", (x, y)), [*a.offsets, *(Apply("negative", (n,)) for n in b.offsets)])
        fixed.append((Factor("the offsets", gap),))
    return sum(filter(None, counts)) if None not in counts and spans(fixed, b.fixed) else None
