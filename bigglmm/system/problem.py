"""Setting up a fit: from a dataset to the model, its passes and its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Bools
from bigglmm.control import Control
from bigglmm.design.design import Design
from bigglmm.design.scan import Dataset
from bigglmm.effects import STRUCTURES, Setting, make_structure
from bigglmm.effects.graph import Neighbours
from bigglmm.errors import BigGLMMError
from bigglmm.inference import robust
from bigglmm.model.families.base import Family
from bigglmm.model.formula import RandomTerm
from bigglmm.passes.passes import Passes, Rows, room_in
from bigglmm.passes.sample import draw_sample
from bigglmm.runtime import Executor
from bigglmm.runtime.memory import format_bytes
from bigglmm.system.model import Model, settings
from bigglmm.system.space import Space, named
from bigglmm.system.survey import Survey, survey, wide_slots
from bigglmm.system.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    """exact: whether the method needs a likelihood, and so a true factor."""

    model: Model
    dataset: Dataset
    rows: Rows
    control: Control
    exact: bool
    seed: int = 0
    survey: Survey | None = None

    @cached_property
    def space(self) -> Space:
        return Space(self.model.structures, self.model.family, self.control.fixed)

    @cached_property
    def passes(self) -> Passes:
        return self.rows.passes(self.model.family, self.model.layout)

    @cached_property
    def system(self) -> System:
        return System(self.model, self.passes.tables.sparsity, self.exact, self.seed, self.rows.executor.threads)


def choose_wide(design: Design, dense: bool) -> Bools:
    """dense: whether the method moves every coefficient itself, so that none can join the sparse part."""
    if dense and len(design.parts.names) > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The model has {len(design.parts.names):,} coefficients, and this method takes at most "
            f"{limits.MAX_DENSE_COEFFICIENTS:,}. Use method='pql', or method='laplace' with reml=True, or make the "
            "widest factor a random term."
        )
    return wide_slots(design, limits.MAX_COEFFICIENTS if dense else limits.WIDE)


def memory_needed(design: Design, graphs: Mapping[str, Neighbours], wide: Bools) -> tuple[int, int, int, int]:
    """The bytes of the model's own matrices; and its dense coefficients, sparse effects and sites."""
    parts = design.parts
    sparse = sum(int((slot.columns >= 0).sum()) for slot, flag in zip(parts.slots, wide, strict=True) if flag)
    p, sites = len(parts.names) - sparse, 0
    for random in parts.random:
        graph = graphs.get(random.term.columns[0])
        if STRUCTURES[random.term.kind].dense:
            sites += min(design.size(random.key), limits.MAX_SITES)
        else:
            sparse += len(random.values) * max(design.size(random.key), len(graph.ids) if graph else 0)
    numbers = 8 * p * p + 8 * (sparse + sites) * p + 18 * sites * sites + 5 * sparse * sites + 100 * sparse
    return 8 * numbers, p, sparse, sites


def check_size(design: Design, graphs: Mapping[str, Neighbours], wide: Bools, memory_limit: int) -> int:
    needed, p, sparse, sites = memory_needed(design, graphs, wide)
    if p > limits.MAX_DENSE_COEFFICIENTS:
        raise BigGLMMError(
            f"The model has {p:,} coefficients outside its wide factors, and the limit is "
            f"{limits.MAX_DENSE_COEFFICIENTS:,}. Remove interactions, or make factors random terms."
        )
    if needed > room_in(memory_limit):
        raise BigGLMMError(
            f"The model has {p:,} coefficients and {sparse + sites:,} levels of random terms or wide factors, which "
            f"need about {format_bytes(needed)}, but memory_limit is {format_bytes(memory_limit)}. Raise it, or "
            "use fewer levels or coefficients."
        )
    return needed


def _refined(setting: Setting, values: tuple[int, ...], dataset: Dataset, model: Model, control: Control) -> Setting:
    term, fixed = setting.term, named(control.fixed, setting.term.name)
    means, spreads = np.append(dataset.means, 0)[list(values)], np.append(dataset.spreads, 1)[list(values)]
    # Centring leaves the model the same only if the intercept varies too, and freely.
    free = term.options.get("correlated") and values[0] < 0 and not fixed and not named(control.start, term.name)
    shifts = means if free else np.zeros(len(values))
    spreads = np.hypot(spreads, means - shifts)
    return replace(
        setting, shifts=shifts, spreads=np.where(spreads > 0, spreads, 1), centred=leaves_mean(term, model, control)
    )


def leaves_mean(term: RandomTerm, model: Model, control: Control) -> bool:
    """With its mean left to the intercept, a Leroux field keeps a finite REML criterion at lambda = 1."""
    return (
        term.kind == "leroux"
        and model.has_intercept
        and (model.reml or named(control.fixed, term.name).get("lambda") == 1)
    )


def set_up(
    dataset: Dataset,
    family: Family,
    graphs: Mapping[str, Neighbours] | None,
    executor: Executor,
    control: Control,
    exact: bool,
    reml: bool,
    seed: int = 0,
) -> Problem:
    """graphs: already joined to the data. With None, only the fixed part is set up."""
    design, rows = dataset.design, Rows(dataset.chunks, executor, dataset.sums.cells)
    wide = choose_wide(design, exact and not reml and bool(design.parts.random))
    check_size(design, graphs or {}, wide, executor.memory_limit)
    _, p, sparse, sites = memory_needed(design, graphs or {}, wide)
    size = p + sparse + sites
    if p + sites < limits.THREADED:
        executor.serial_algebra()
    found = survey(family, dataset, rows, draw_sample(dataset, rows, family.discrete, size), wide)
    model = replace(found.model, reml=reml)
    if not len(model.dropped) and not design.parts.random:
        raise BigGLMMError("The formula has no terms. Add an intercept or a covariate.")
    if graphs is None:
        return Problem(model, dataset, rows, control, exact, seed, found)
    pairs = zip(settings(design, graphs, model.unit), design.parts.random, strict=True)
    model = replace(
        model, structures=[make_structure(_refined(s, r.values, dataset, model, control)) for s, r in pairs]
    )
    if family.parameter == "dispersion" and not any(named(control.fixed, n) for n in (family.name, "family")):
        if dataset.informative <= (~model.dropped).sum():
            raise BigGLMMError("There are no more rows than coefficients, which leaves no dispersion. Remove terms.")
        for structure in model.structures:
            if structure.term.kind == "iid" and structure.size >= dataset.informative and not control.fixed:
                raise BigGLMMError(
                    f"{structure.name} has a level for every row, so its variance cannot be told from the "
                    "dispersion. Remove the term."
                )
    if design.roles.cluster is not None:
        robust.check_nesting(model, rows)
    problem = Problem(model, dataset, rows, control, exact, seed, found)
    problem.space.started(problem.space.start, control.start)  # refuses bad names before the long work
    return problem
