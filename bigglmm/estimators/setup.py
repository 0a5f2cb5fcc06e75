"""Setting up a fit: from a dataset to the model, its passes and its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Bools, Floats
from bigglmm.control import Control
from bigglmm.covariance import Setting, make_structure
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import PQL
from bigglmm.estimators.clusters import check_nesting
from bigglmm.estimators.pql.start import glm, rounding
from bigglmm.estimators.sizing import better_wide, check_size, choose_wide, memory_needed, reserve_for
from bigglmm.families.base import Family
from bigglmm.formula import RandomTerm
from bigglmm.passes.passes import ChunkedRows
from bigglmm.passes.sample import draw_sample
from bigglmm.runtime import Executor
from bigglmm.runtime.threads import limit_threads
from bigglmm.system.model import Model, settings
from bigglmm.system.parameter_space import named
from bigglmm.system.problem import Problem
from bigglmm.system.rank_deficiency import NullModel, settle_fixed_columns
from bigglmm.system.solution import Solution


def _refined(setting: Setting, values: tuple[int, ...], dataset: Dataset, model: Model, control: Control) -> Setting:
    term, fixed = setting.term, named(control.fixed, setting.term.name)
    means, spreads = np.append(dataset.means, 0)[list(values)], np.append(dataset.sds, 1)[list(values)]
    # Centring leaves the model the same only if the intercept varies too, and freely.
    free = term.options.get("correlated") and values[0] < 0 and not fixed and not named(control.start, term.name)
    shifts = means if free else np.zeros(len(values))
    spreads = np.hypot(spreads, means - shifts)
    return replace(
        setting, shifts=shifts, scales=np.where(spreads > 0, spreads, 1), centred=leaves_mean(term, model, control)
    )


def leaves_mean(term: RandomTerm, model: Model, control: Control) -> bool:
    """With its mean left to the intercept, a field keeps a finite REML criterion where that mean has no bound."""
    name = term.kind.unbinds_mean
    return name is not None and model.has_intercept and (model.reml or named(control.fixed, term.name).get(name) == 1)


def _with_floor(model: Model, dataset: Dataset, found: NullModel) -> tuple[NullModel, float]:
    """The dispersion that stands for 0: the least beside the GLM's that the system's algebra can resolve."""
    floor = rounding(found, dataset)
    if not model.structures:
        return found, floor
    try:
        rough = glm(found, dataset)
    except BigGLMMError:  # a sample may be separated where the whole is not; if not, the fit's own start will say so
        return found, floor
    # With an effect for every row, the criterion is level in the log dispersion near 0, and rounding tells sooner.
    share = 1e-7 if model.layout.size >= dataset.informative else 1e-9
    return replace(found, glm_estimates=rough), max(floor, share * float(np.exp(rough[1][0])))


def _surveyed(
    dataset: Dataset, family: Family, graphs: Mapping[str, Neighbours], rows: ChunkedRows, wide: Bools
) -> NullModel:
    executor, (needed, p, sparse, sites) = rows.executor, memory_needed(dataset.design, graphs, wide, rows.cells)
    check_size(needed, p, sparse, sites, executor.memory_limit)
    executor.reserve(needed)
    with limit_threads(1 if p + sites < limits.THREADED_ORDER else executor.threads):
        sample = draw_sample(dataset, rows, family.discrete, p + sparse + sites, len(dataset.design.parts.names))
        return settle_fixed_columns(family, dataset, rows, sample, wide)


def set_up(
    dataset: Dataset,
    family: Family,
    graphs: Mapping[str, Neighbours] | None,
    executor: Executor,
    control: Control,
    exact: bool,
    reml: bool | None,
    seed: int = 0,
) -> Problem:
    """graphs: already joined to the data. With None, only the fixed part is set up.

    reml: None sets up ML, and leaves it open to go on to REML.
    """
    design = dataset.design
    rows = ChunkedRows(
        dataset.chunks, executor, dataset.sums.cells, list(map(design.size, range(len(design.parts.keys))))
    )
    dense = exact and not reml and (bool(design.roles.formula.penalised) or not family.is_glm)
    wide, found = choose_wide(design, dense), None
    if not dense and graphs is not None and ((better := better_wide(design, dataset.sums.cells)) != wide).any():
        found = _surveyed(dataset, family, graphs, rows, better)
    if found is None or found.model.dropped.any():  # which of some aliased columns goes must not hang on the cost
        found = _surveyed(dataset, family, graphs or {}, rows, wide)
    model = replace(found.model, reml=bool(reml))
    if not len(model.dropped) and not design.roles.formula.penalised:
        raise BigGLMMError("The formula has no terms. Add an intercept or a covariate.")
    if graphs is None:
        return Problem(model, dataset, rows, control, exact, seed, found)
    values = [*(random.values for random in design.parts.random), *((smooth.by,) for smooth in design.parts.smooths)]
    pairs = zip(settings(design, graphs, model.unit), values, strict=True)
    model = replace(model, structures=[make_structure(_refined(s, own, dataset, model, control)) for s, own in pairs])
    estimated = family.has_dispersion and not any(named(control.fixed, n) for n in (family.name, "family"))
    if estimated and dataset.informative <= (~model.dropped).sum():
        raise BigGLMMError("There are no more rows than coefficients, which leaves no dispersion. Remove terms.")
    if design.roles.cluster is not None:
        check_nesting(model, rows)
    found, floor = _with_floor(model, dataset, found) if family.has_dispersion else (found, 0.0)
    problem = Problem(model, dataset, rows, control, exact, seed, found, floor, reml is None and bool(model.structures))
    problem.space.started(problem.space.start, control.start)  # refuses bad names before the long work
    if any(structure.term.sides or structure.ill_conditioned for structure in model.structures):
        reserve_for(problem, PQL)
    return problem


def under(problem: Problem, reml: bool) -> Problem:
    """Return the problem under REML or under ML."""
    model = replace(problem.model, reml=reml)
    for k, structure in enumerate(model.structures):
        centred = leaves_mean(structure.term, model, problem.control)
        if structure.setting.centred != centred:
            model = model.with_setting(k, centred=centred)
    return problem.but(model=model)


def with_dense_coefficients(problem: Problem) -> Problem:
    """Return the problem for a likelihood that moves every coefficient itself, so that no factor is sparse."""
    model = problem.model
    if not model.wide.any() or (model.family.is_glm and not model.structures):
        return problem.but(exact=True)
    graphs = {name: graph for term in model.terms for name, graph in term.setting.graphs.items()}
    arguments = problem.dataset, model.family, graphs, problem.rows.executor, problem.control
    dense = set_up(*arguments, exact=True, reml=False, seed=problem.seed)
    model = replace(dense.model, structures=model.structures)
    return replace(dense, model=model, may_take_reml=problem.may_take_reml, penalty=problem.penalty)


def carried_over(solution: Solution, model: Model) -> Floats:
    """Return a solution's x in the layout of a model of the same terms, whose columns may be arranged otherwise."""
    before = solution.model
    if np.array_equal(before.wide, model.wide):
        return solution.coef
    x = np.zeros(model.n_sparse + model.n_dense)
    for old, new in zip(before.spans, model.spans, strict=True):
        x[new] = solution.coef[old]
    x[model.positions[~model.dropped]] = np.nan_to_num(before.coefficients(solution.coef))[~model.dropped]
    x[model.n_sparse :] = np.linalg.solve(model.to_user, x[model.n_sparse :])
    return x
