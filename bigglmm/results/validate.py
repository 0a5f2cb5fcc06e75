"""Whether a solution that was read from a file hangs together. A checksum shows only that it was not changed since."""

from __future__ import annotations

import types
import typing
from functools import cache

import numpy as np

from bigglmm.design.scan import Accounting
from bigglmm.formula.functions import is_basis, suffixes
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.values import local_times
from bigglmm.system.parameter_space import Estimate
from bigglmm.system.records import Details, Iteration, PlanRow
from bigglmm.system.solution import Solution
from bigglmm.values.dates import DATE

_hints = cache(typing.get_type_hints)


def expect(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub"


def _conforms(value: object, hint: object) -> bool:
    """As JSON keeps it: a tuple is a list, and a number may be of either kind."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if typing.is_typeddict(hint):
        known = _hints(hint)
        whole = isinstance(value, dict) and (known.keys() <= value.keys() or not getattr(hint, "__total__", True))
        return (
            whole
            and isinstance(value, dict)
            and all(_conforms(value[key], known[key]) for key in known.keys() & value.keys())
        )
    if origin is types.UnionType:
        return any(_conforms(value, part) for part in parts)
    if origin is dict:
        return isinstance(value, dict) and all(_conforms(own, parts[1]) for own in value.values())
    if origin in (list, tuple):
        if not isinstance(value, list):
            return False
        each = parts if origin is tuple else parts * len(value)
        return len(each) == len(value) and all(map(_conforms, value, each))
    if hint in (int, float, bool):
        return isinstance(value, int | float)
    return isinstance(value, str) if hint is str else _is_numeric(value)


def _check_records(solution: Solution) -> None:
    records = {
        "variance": list[Estimate],
        "history": list[Iteration],
        "plan": list[PlanRow],
        "accounting": Accounting,
        "details": Details,
        "method": str,
        **dict.fromkeys(("converged", "llf", "df", "nobs", "dispersion"), float),
    }
    for name, hint in records.items():
        expect(_conforms(getattr(solution, name), hint), f"its {name} is broken")
    expect(all(isinstance(note.sentence(), str) for note in solution.notes), "its notes are broken")
    expect(
        solution.plan and {"used", "empty", "sums"} <= solution.accounting.keys(), "it does not account for its rows"
    )
    expect({"blocks", "seed", "fixed"} <= solution.details.keys(), "it lacks details")
    expect(type(seed := solution.details["seed"]) is int and seed >= 0, "its seed is broken")
    expect(type(nodes := solution.details.get("nodes", 1)) is int and nodes > 0, "its nodes are broken")


def _check_design(solution: Solution) -> None:
    design = solution.model.design
    expect(set(design.variables.kinds.values()) <= {"number", "text", "bool", "date"}, "its columns have no kinds")
    expect(set(design.roles.columns) <= design.variables.kinds.keys(), "it lacks columns")
    for levels in design.levels:
        is_text = levels.dtype == object and all(type(word) is str for word in levels)
        expect(levels.ndim == 1 and len(levels) and (is_text or levels.dtype.kind in "fibM"), "its levels are broken")
    expect(len(design.levels) == len(design.variables.labels), "it lacks levels")
    for node, state in design.states.items():
        shape = np.shape(state(*np.zeros((len(node.arguments), 2))))
        expect(shape == (len(suffixes(node)), 2)[not is_basis(node) :], f"{node.text} is broken")
    for labels, signs in design.infinite.items():
        expect(signs.shape == (design.size(design.parts.key(labels)),), "its infinite levels are broken")
    conventions = design.variables.conventions
    for value, hint in (
        (conventions.categories, list[str]),
        (conventions.zones, dict[str, tuple[str, str]]),
        (conventions.orders, dict[str, list[str]]),
    ):
        expect(value == () or _conforms(value, hint), "its columns' types are broken")
    expect(
        Source("", **conventions.options).value_options.keys() == conventions.options.keys(), "its options are broken"
    )
    for zone in (zone for own in conventions.zones.values() for zone in own):
        local_times(np.zeros(1, DATE), zone)


def _check_arrays(solution: Solution) -> None:
    model, gram, details, own = solution.model, solution.gram, solution.details, solution.conditional
    starts, columns = gram.sparsity.starts, gram.sparsity.columns
    m, p, k, slots = model.n_sparse, model.n_dense, len(solution.space), len(model.design.parts.slots)
    shapes = [
        *((part, (slots,)) for part in (model.shifts, model.wide)),
        *((part, (p, p)) for part in (solution.covariance, gram.XtWX, model.to_user)),
        *((part, (s.width,)) for s in model.structures for part in (s.setting.shifts, s.setting.scales)),
        *((part, (len(solution.names),)) for part in details.get("t", ())),
        (solution.coef, (m + p,)),
        (details.get("shift", solution.coef), (m + p,)),
        (details.get("spread", np.zeros((k, k))), (k, k)),
        (details.get("aliases", model.dropped), (len(model.design.parts.names),)),
        (model.dropped, (len(model.design.parts.names),)),
        (details.get("between", np.zeros((p, k))), (p, k)),
        *(
            []
            if model.limits is None
            else [(model.limits, (r := min(len(model.limits), p),)), (np.asarray(model.ridge), (r, r))]
        ),
        (solution.theta, (k,)),
        (starts, (m + 1,)),
        (gram.ZtWZ, columns.shape[:1]),
        (gram.ZtWX, (m, p)),
    ]
    if (working := details.get("linearised")) is not None:
        shapes += [(working["mode"], (m + p,)), (working["score"], (m + p,))]
        shapes += [(working["centre"], (k,)), (working["covariance"], (k, k))]
    sandwich = details.get("sandwich", {})
    if "covariance" in sandwich:
        shapes += [(sandwich["covariance"], (p, p)), (sandwich["root"], (p, p))]
        shapes += [(sandwich["leverages"], (len(sandwich["leverages"]), p, p))]
        shapes += [(sandwich["unknown"], (len(sandwich["unknown"]), p))]
    if "seen_in" in sandwich:
        shapes.append((sandwich["seen_in"], (model.wide_span.stop - model.wide_span.start,)))
    if "influence" in sandwich:
        shapes.append((sandwich["influence"], (m + p, sandwich["influence"].shape[-1])))
    fit = all(_is_numeric(array) and array.shape == shape for array, shape in shapes)
    fit &= len(details["fixed"]) == len(solution.variance) == k and len(details.get("t", (0, 0))) == 2
    fit &= model.dropped.dtype == bool and starts.dtype.kind == columns.dtype.kind == "i" and columns.ndim == 1
    fit &= (model.ridge is None) == (model.limits is None) and ("between" not in details or "spread" in details)
    expect(fit and _conforms(model.unit, float), "its arrays do not fit its model")
    ordered = starts[0] == 0 and starts[-1] == len(columns) and (np.diff(starts) > 0).all()
    upper = ordered and (columns[starts[:-1]] == np.arange(m)).all() and (columns >= gram.sparsity.rows).all()
    expect(upper and (columns < m).all(), "its precision matrix is broken")
    if (checks := details.get("checks")) is not None:
        sizes = checks["quantiles"].ndim, checks["groups"].shape[:-1], checks["levels"].shape[:-1]
        expect(sizes == (1, (5,), (4,)), "its checks are broken")
    if (skew := details.get("skew")) is not None:
        expect(-1 <= skew["term"] < len(model.terms), "its conditional means are broken")
        size = model.structures[skew["term"]].size if skew["term"] >= 0 else 0
        sizes_fit = skew["shift"].shape == (m + p,) and skew["levels"].shape == (2, size)
        expect(sizes_fit, "its conditional means are broken")
    if own is not None:
        size = model.structures[own.term].size
        expect(
            own.covariance.shape in ((size,), (size, size)) and (own.draws is None or len(own.draws) == size),
            "its draws are broken",
        )


def check(solution: Solution) -> None:
    """Raises if it does not, with whatever exception the fault gives."""
    _check_records(solution)
    _check_design(solution)
    _check_arrays(solution)
    expect(solution.model.layout.size == len(solution.coef), "its arrays do not fit its model")
