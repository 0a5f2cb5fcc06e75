"""Whether the parts of a loaded fit agree with one another.

The checksum shows only that a fit has not changed since it was written, and the schema only that each part is of the
right type. Compiled loops do not check their indices, so the shapes and the indices are checked here.
"""

from __future__ import annotations

import numpy as np

from bigglmm.design.design import Design
from bigglmm.formula.functions import is_basis, suffixes
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.values import local_times
from bigglmm.passes.gram import Gram
from bigglmm.results.storage.schema import StoredGraph
from bigglmm.system.model import Model
from bigglmm.system.records import Sandwich
from bigglmm.system.solution import Solution
from bigglmm.values.dates import DATE

_MISFIT = "its arrays do not fit its model"


def expect(condition: object, problem: str) -> None:
    """Raise a ValueError that names the problem, unless the condition holds."""
    if not condition:
        raise ValueError(problem)


def _expect_shape(array: np.ndarray | None, *shape: int | None, problem: str = _MISFIT) -> None:
    """Expect numbers of this shape, in which None stands for any length. An absent array passes."""
    if array is None:
        return
    expect(array.dtype.kind in "fiub" and array.ndim == len(shape), problem)
    expect(all(wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)), problem)


def check_graph(graph: StoredGraph) -> None:
    """Raise unless each edge joins two of the graph's areas."""
    ids, edges = graph
    expect(ids.ndim == 1 and edges.shape[1:] == (2,) and edges.dtype.kind == "i", "its graph is broken")
    expect(((edges >= 0) & (edges < len(ids))).all(), "its graph is broken")


def check_solution(solution: Solution) -> None:
    """Raise, with whatever exception the fault gives, unless the solution hangs together."""
    model = solution.model
    is_accounted = solution.plan and {"used", "empty", "sums"} <= solution.accounting.keys()
    expect(is_accounted, "it does not account for its rows")
    expect(solution.setup.seed >= 0, "its seed is broken")
    expect(solution.estimation.n_nodes is None or solution.estimation.n_nodes > 0, "its nodes are broken")
    _check_design(model.design)
    _check_model(model)
    _check_estimates(solution)
    _check_gram(solution.gram, model)
    _check_uncertainty(solution)
    _check_effects(solution)
    if solution.checks is not None:
        _expect_shape(solution.checks.quantiles, None, problem="its checks are broken")
        # `RowEvidence` lists the five sums. The levels lack the last, which is that of the weights.
        _expect_shape(solution.checks.groups, 5, None, problem="its checks are broken")
        _expect_shape(solution.checks.levels, 4, None, problem="its checks are broken")


def _check_design(design: Design) -> None:
    """Refuse a stored design whose columns, levels, transforms or options do not fit together."""
    expect(set(design.variables.kinds.values()) <= {"number", "text", "bool", "date"}, "its columns have no kinds")
    expect(set(design.roles.columns) <= design.variables.kinds.keys(), "it lacks columns")
    expect(len(design.levels) == len(design.variables.labels), "it lacks levels")
    for levels in design.levels:
        is_text = levels.dtype == object and all(type(word) is str for word in levels)
        expect(levels.ndim == 1 and len(levels) and (is_text or levels.dtype.kind in "fibM"), "its levels are broken")
    for node, state in design.states.items():  # each transform is tried on two rows
        shape = np.shape(state(*np.zeros((len(node.arguments), 2))))
        expect(shape == ((len(suffixes(node)), 2) if is_basis(node) else (2,)), f"{node.text} is broken")
    for labels, signs in design.infinite.items():
        expect(signs.shape == (design.size(design.parts.key(labels)),), "its infinite levels are broken")

    conventions = design.variables.conventions
    source = Source("", **conventions.options)
    expect(source.value_options.keys() == conventions.options.keys(), "its options are broken")
    for zones in conventions.zones.values():
        for zone in zones:
            local_times(np.zeros(1, DATE), zone)  # raises for an unknown zone


def _check_model(model: Model) -> None:
    """Refuse a model whose arrays do not have the shapes of its design and its structures."""
    parts = model.design.parts
    _expect_shape(model.shifts, len(parts.slots))
    _expect_shape(model.wide, len(parts.slots))
    _expect_shape(model.dropped, len(parts.names))
    expect(model.dropped.dtype == bool, _MISFIT)
    _expect_shape(model.to_user, model.n_dense, model.n_dense)
    for structure in model.structures:
        _expect_shape(structure.setting.shifts, structure.width)
        _expect_shape(structure.setting.scales, structure.width)
    expect((model.ridge is None) == (model.limits is None), _MISFIT)
    if model.limits is not None:
        n_limits = min(len(model.limits), model.n_dense)
        _expect_shape(model.limits, n_limits)
        _expect_shape(model.ridge, n_limits, n_limits)


def _check_estimates(solution: Solution) -> None:
    model = solution.model
    n_theta = len(solution.space)
    _expect_shape(solution.coef, model.n_sparse + model.n_dense)
    expect(model.layout.size == len(solution.coef), _MISFIT)
    _expect_shape(solution.theta, n_theta)
    expect(len(solution.setup.is_fixed) == len(solution.variance) == n_theta, _MISFIT)
    _expect_shape(solution.covariance, model.n_dense, model.n_dense)
    _expect_shape(solution.setup.aliases, len(model.design.parts.names))
    if solution.mark is not None:
        for array in (solution.mark.coef, solution.mark.psi, solution.mark.score, solution.mark.information):
            _expect_shape(array, None)


def _check_gram(gram: Gram, model: Model) -> None:
    """Refuse sums whose shapes are not the model's.

    Z'WZ must be an upper triangle in compressed rows, each of which begins on the diagonal.
    """
    n_sparse, n_dense = model.n_sparse, model.n_dense
    starts, columns = gram.sparsity.starts, gram.sparsity.columns
    _expect_shape(starts, n_sparse + 1)
    _expect_shape(columns, None)
    expect(starts.dtype.kind == columns.dtype.kind == "i", _MISFIT)
    _expect_shape(gram.ZtWZ, len(columns))
    _expect_shape(gram.ZtWX, n_sparse, n_dense)
    _expect_shape(gram.XtWX, n_dense, n_dense)

    problem = "its precision matrix is broken"
    expect(starts[0] == 0 and starts[-1] == len(columns) and (np.diff(starts) > 0).all(), problem)
    expect((columns[starts[:-1]] == np.arange(n_sparse)).all(), problem)
    expect((columns >= gram.sparsity.rows).all() and (columns < n_sparse).all(), problem)


def _check_uncertainty(solution: Solution) -> None:
    """Refuse stored covariances and reference distributions whose shapes are not those of the model."""
    model, uncertainty = solution.model, solution.uncertainty
    n_theta = len(solution.space)
    _expect_shape(uncertainty.cov_theta, n_theta, n_theta)
    _expect_shape(uncertainty.cov_beta_theta, model.n_dense, n_theta)
    if uncertainty.linearised is not None:
        _expect_shape(uncertainty.linearised.mode, model.n_sparse + model.n_dense)
        _expect_shape(uncertainty.linearised.score, model.n_sparse + model.n_dense)
        _expect_shape(uncertainty.linearised.centre, n_theta)
        _expect_shape(uncertainty.linearised.covariance, n_theta, n_theta)
    if uncertainty.sandwich is not None:
        _check_sandwich(uncertainty.sandwich, model)
    if uncertainty.coefficients_t is not None:
        _expect_shape(uncertainty.coefficients_t.df, len(solution.names))
        _expect_shape(uncertainty.coefficients_t.factor, len(solution.names))
    if uncertainty.effects_t is not None:
        _expect_shape(uncertainty.effects_t.df, None)
        _expect_shape(uncertainty.effects_t.factor, None)
    if uncertainty.field_mean is not None:
        _expect_shape(uncertainty.field_mean.direction, None)


def _check_sandwich(sandwich: Sandwich, model: Model) -> None:
    n_dense = model.n_dense
    if sandwich.correction is not None:
        _expect_shape(sandwich.correction.covariance, n_dense, n_dense)
        _expect_shape(sandwich.correction.root, n_dense, n_dense)
        _expect_shape(sandwich.correction.leverages, None, n_dense, n_dense)
        _expect_shape(sandwich.correction.unknown, None, n_dense)
    _expect_shape(sandwich.seen_in, model.wide_span.stop - model.wide_span.start)
    _expect_shape(sandwich.influence, model.n_sparse + n_dense, None)
    expect(sandwich.influence is None or sandwich.seen_in is not None, _MISFIT)


def _check_effects(solution: Solution) -> None:
    """Check what the solution knows of the effects' distribution given the data."""
    model = solution.model
    _expect_shape(solution.effect_means.shift, model.n_sparse + model.n_dense)
    skew = solution.effect_means.skew
    if skew is not None:
        problem = "its conditional means are broken"
        expect(-1 <= skew.term < len(model.terms), problem)
        n_levels = model.structures[skew.term].size if skew.term >= 0 else 0
        _expect_shape(skew.shift, model.n_sparse + model.n_dense, problem=problem)
        _expect_shape(skew.levels, 2, n_levels, problem=problem)
    conditional = solution.conditional
    if conditional is not None:
        size = model.structures[conditional.term].size
        expect(conditional.covariance.shape in ((size,), (size, size)), "its draws are broken")
        expect(conditional.draws is None or len(conditional.draws) == size, "its draws are broken")
        if conditional.cumulants is not None:
            _expect_shape(conditional.cumulants, 2, size)
            _expect_shape(conditional.covariance, size)
