"""Making a `Problem`: from a dataset, from a fitted model and its rows or simulated ones, or from another problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bigglmm import limits
from bigglmm.arrays import Bools, Floats
from bigglmm.control import Control
from bigglmm.covariance import Structure, make_structure
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import PQL
from bigglmm.estimators.clusters import check_nesting
from bigglmm.estimators.constant_fit import rounding_dispersion
from bigglmm.estimators.pql.start import rough_glm
from bigglmm.estimators.sizing import cheaper_wide, check_size, choose_wide, model_size, reserve_for
from bigglmm.estimators.start import Start
from bigglmm.families.base import Family
from bigglmm.formula import RandomTerm
from bigglmm.linalg.dense import block_diag
from bigglmm.passes.passes import ChunkedRows
from bigglmm.passes.sample import draw_sample
from bigglmm.runtime import Executor
from bigglmm.runtime.threads import limit_threads
from bigglmm.system.method import Method
from bigglmm.system.model import Model, settings
from bigglmm.system.parameter_space import ParameterSpace, named
from bigglmm.system.problem import Problem
from bigglmm.system.rank_deficiency import NullModel, settle_fixed_columns
from bigglmm.system.solution import Solution

# The dispersion that stands for 0, as a share of the GLM's. With an effect for every row, the criterion is level in the
# log dispersion near 0, and rounding tells sooner.
_FLOOR = 1e-9
_FLOOR_IF_SATURATED = 1e-7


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
    """Return the problem of a dataset: settle the fixed columns, and build the structures.

    `graphs` are already joined to the data; with None, only the fixed part is set up. `exact` is whether the method has
    a likelihood. A `reml` of None sets up ML, and leaves it open to go on to REML.
    """
    design = dataset.design
    key_sizes = [design.size(key) for key in range(len(design.parts.keys))]
    rows = ChunkedRows(dataset.chunks, executor, dataset.sums.cells, key_sizes)
    dense = exact and not reml and (bool(design.roles.formula.penalised) or not family.is_glm)
    null_model = _cheapest_null_model(dataset, family, graphs, rows, dense=dense)
    model = replace(null_model.model, reml=bool(reml))
    if not len(model.dropped) and not design.roles.formula.penalised:
        raise BigGLMMError("The formula has no terms. Add an intercept or a covariate.")
    if graphs is None:
        return Problem(model, dataset, rows, control, exact, seed, null_model)

    model = replace(model, structures=_structures(model, dataset, graphs, control))
    is_dispersion_fixed = any(named(control.fixed, name) for name in (family.name, "family"))
    if family.has_dispersion and not is_dispersion_fixed and dataset.informative <= model.n_coefficients:
        raise BigGLMMError("There are no more rows than coefficients, which leaves no dispersion. Remove terms.")
    if design.roles.cluster is not None:
        check_nesting(model, rows)
    floor = 0.0
    if family.has_dispersion:
        null_model, floor = _with_floor(model, dataset, null_model)
    may_take_reml = reml is None and bool(model.structures)
    problem = Problem(model, dataset, rows, control, exact, seed, null_model, floor, may_take_reml)
    problem.space.started(problem.space.start, control.start)  # refuses bad names before the long work
    if any(structure.term.sides or structure.ill_conditioned for structure in model.structures):
        reserve_for(problem, PQL)
    return problem


def _null_model(
    dataset: Dataset, family: Family, graphs: Mapping[str, Neighbours], rows: ChunkedRows, wide: Bools
) -> NullModel:
    """Settle the fixed columns with these slots in the sparse part, if memory allows the model that follows."""
    executor = rows.executor
    size = model_size(dataset.design, graphs, wide, rows.cells)
    check_size(size, executor.memory_limit)
    executor.reserve(size.n_bytes)
    dense_order = size.n_coefficients + size.n_dense_effects
    with limit_threads(1 if dense_order < limits.THREADED_ORDER else executor.threads):
        n_unknowns = dense_order + size.n_sparse
        sample = draw_sample(dataset, rows, family.discrete, n_unknowns, len(dataset.design.parts.names))
        return settle_fixed_columns(family, dataset, rows, sample, wide)


def _cheapest_null_model(
    dataset: Dataset, family: Family, graphs: Mapping[str, Neighbours] | None, rows: ChunkedRows, *, dense: bool
) -> NullModel:
    """Settle the fixed columns, with more of them in the sparse part than usual if that is cheaper."""
    wide = choose_wide(dataset.design, dense=dense)
    if not dense and graphs is not None:
        cheaper = cheaper_wide(dataset.design, dataset.sums.cells)
        if (cheaper != wide).any():
            null_model = _null_model(dataset, family, graphs, rows, cheaper)
            if not null_model.model.dropped.any():  # which of some aliased columns goes must not hang on the cost
                return null_model
    return _null_model(dataset, family, graphs or {}, rows, wide)


def _structures(model: Model, dataset: Dataset, graphs: Mapping[str, Neighbours], control: Control) -> list[Structure]:
    """Return the structures of the random terms and then of the smooths, with their covariates centred and scaled."""
    parts = dataset.design.parts
    covariates_by_term = [*(random.values for random in parts.random), *((smooth.by,) for smooth in parts.smooths)]
    structures = []
    for setting, covariates in zip(settings(dataset.design, graphs, model.unit), covariates_by_term, strict=True):
        term = setting.term
        # Covariates are given by their numbers. An intercept is -1, which takes the appended mean and sd.
        means = np.append(dataset.means, 0)[list(covariates)]
        sds = np.append(dataset.sds, 1)[list(covariates)]
        # Centring leaves the model the same only if the intercept varies too, and freely.
        is_free = not named(control.fixed, term.name) and not named(control.start, term.name)
        has_correlated_intercept = term.options.get("correlated") and covariates[0] < 0
        shifts = means if has_correlated_intercept and is_free else np.zeros(len(covariates))
        scales = np.hypot(sds, means - shifts)  # each covariate's root mean square about its shift
        scales = np.where(scales > 0, scales, 1)
        has_centred_effects = _leaves_mean_to_intercept(term, model, control)
        structures.append(make_structure(replace(setting, shifts=shifts, scales=scales, centred=has_centred_effects)))
    return structures


def _leaves_mean_to_intercept(term: RandomTerm, model: Model, control: Control) -> bool:
    """Tell whether a field leaves its mean to the intercept, which keeps REML finite where that mean has no bound.

    The intercept of a field of slopes is the coefficient of their covariate.
    """
    name = term.kind.unbinds_mean
    if name is None or not model.holds_mean_of(term):
        return False
    return model.reml or named(control.fixed, term.name).get(name) == 1


def _with_floor(model: Model, dataset: Dataset, null_model: NullModel) -> tuple[NullModel, float]:
    """Return the null model, and the dispersion that stands for 0.

    With random terms, that floor is the least share of a rough GLM's dispersion that the algebra can resolve, and the
    null model keeps the GLM's estimates for the start. It is never below the dispersion of mere rounding.
    """
    floor = rounding_dispersion(null_model, dataset)
    if not model.structures:
        return null_model, floor
    try:
        coef, theta = rough_glm(null_model, dataset)
    except BigGLMMError:  # a sample may be separated where the whole is not; if not, the fit's start will say so
        return null_model, floor
    share = _FLOOR_IF_SATURATED if model.layout.size >= dataset.informative else _FLOOR
    return replace(null_model, glm_estimates=(coef, theta)), max(floor, share * float(np.exp(theta[0])))


def _model_under(model: Model, control: Control, reml: bool) -> Model:
    """Return a model under REML or under ML, with its fields' means where that criterion needs them."""
    model = replace(model, reml=reml)
    for k, structure in enumerate(model.structures):
        centred = _leaves_mean_to_intercept(structure.term, model, control)
        if structure.setting.centred != centred:
            model = model.with_setting(k, centred=centred)
    return model


def under(problem: Problem, reml: bool) -> Problem:
    """Return the problem under REML or under ML."""
    return problem.but(model=_model_under(problem.model, problem.control, reml))


def problem_of(
    solution: Solution, dataset: Dataset, executor: Executor, control: Control, seed: int, *, reml: bool, dense: bool
) -> Problem:
    """Return the problem of a fitted model on its rows, for a likelihood. Its columns are not settled again.

    `dense` moves any wide factor to the dense coefficients even under REML.
    """
    model = solution.model
    if model.wide.any() and (dense or not reml):
        # The wide columns need no centring, so `to_user` gains an identity, and is put in the design's order.
        first = model.wide_span.start
        positions = model.positions[model.positions >= 0] - first
        to_user = block_diag(np.eye(model.n_sparse - first), model.to_user)
        model = replace(
            model, wide=choose_wide(model.design, dense=True), to_user=to_user[np.ix_(positions, positions)]
        )
    model = _model_under(model, control, reml)
    n_dependent_effects = sum(structure.size for structure in model.structures if not structure.term.is_iid)
    if model.n_dense + n_dependent_effects < limits.THREADED_ORDER:
        executor.serial_algebra()
    rows = ChunkedRows(dataset.chunks, executor, dataset.sums.cells)
    return Problem(model, dataset, rows, control, exact=True, seed=seed, floor=solution.setup.floor)


def with_dense_coefficients(problem: Problem) -> Problem:
    """Return the problem for a likelihood whose search moves every coefficient, with any wide factor made dense.

    A plain GLM keeps its wide factors, as PQL fits it exactly.
    """
    model = problem.model
    if not model.wide.any() or (model.family.is_glm and not model.structures):
        return problem.but(exact=True)
    graphs = {name: graph for term in model.terms for name, graph in term.setting.graphs.items()}
    executor = problem.rows.executor
    dense = set_up(
        problem.dataset, model.family, graphs, executor, problem.control, exact=True, reml=False, seed=problem.seed
    )
    model = replace(dense.model, structures=model.structures)
    return replace(dense, model=model, may_take_reml=problem.may_take_reml, penalty=problem.penalty)


def coef_for_model(solution: Solution, model: Model) -> Floats:
    """Return a solution's coef for a model of the same terms, whose columns may be arranged and centred otherwise."""
    before = solution.model
    if np.array_equal(before.wide, model.wide):
        return solution.coef
    coef = np.zeros(model.n_sparse + model.n_dense)
    for old, new in zip(before.spans, model.spans, strict=True):
        coef[new] = solution.coef[old]
    # Pass the coefficients through the user's scale, and then centre the dense ones as the new model does.
    coef[model.positions[~model.dropped]] = np.nan_to_num(before.coefficients(solution.coef))[~model.dropped]
    coef[model.n_sparse :] = np.linalg.solve(model.to_user, coef[model.n_sparse :])
    return coef


def problem_of_simulation(
    model: Model,
    dataset: Dataset,
    rows: ChunkedRows,
    control: Control,
    method: Method,
    seed: int,
    floor: float,
    truth: Start,
) -> Problem:
    """Return the problem of a fitted model on rows whose responses were drawn at `truth`.

    Its columns are those of the fit. Separation is judged against the GLM at the true coefficients.
    """
    space = ParameterSpace(model.structures, model.family)
    glm = replace(model, structures=(), reml=False)
    passes = rows.passes(model.family, glm.layout)
    equations = passes.working(truth.coef[~model.is_random], space.unit_psi(truth.theta))
    start = truth.theta[space.n_covariance :]
    null_model = NullModel(glm, passes, constant_eta=0.0, equations=equations, start=start, notes=[])
    return Problem(model, dataset, rows, control, method.has_likelihood, seed, null_model, floor)
