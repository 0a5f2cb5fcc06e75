"""The response, weights and offset of a batch, checked and put in the family's form."""

from __future__ import annotations

from collections import Counter

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families.base import Family
from bigglmm.families.response import Observed, OutOfRange, PreparedRows
from bigglmm.formula.evaluate import States, Text, as_number, evaluate, evaluate_number
from bigglmm.formula.functions import ELEMENTWISE
from bigglmm.formula.nodes import Apply, Column, Node
from bigglmm.io.rows.batches import Batch

_YES = {"yes", "y", "true", "t", "success", "1"}
_NO = {"no", "n", "false", "f", "failure", "0"}


def _refuse(batch: Batch, node: Node, bad: Bools, problem: str) -> None:
    if bad.any():
        shown = batch.show(node, int(bad.argmax()))
        raise BigGLMMError(f"In {batch.place}, {node.text!r} {problem} ({shown}). Correct or remove such rows.")


def _all_finite(values: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()))


def finite_values(batch: Batch, node: Node) -> Floats:
    values = evaluate_number(node, batch.values, {})
    values = values if values.ndim else np.full(batch.n, values)
    if node not in batch.finite and not _all_finite(values):
        _refuse(batch, node, ~np.isfinite(values), "is infinite or undefined")
    return values


def _exposure(batch: Batch, nodes: tuple[Node, ...]) -> Floats | None:
    """x, if the one offset is log(x) and x is positive: that saves a logarithm and an exponential a row."""
    if len(nodes) != 1 or not isinstance(nodes[0], Apply) or ELEMENTWISE.get(nodes[0].function) is not np.log:
        return None
    inner = nodes[0].arguments[0]
    values = np.broadcast_to(evaluate_number(inner, batch.values, {}), batch.n)
    return values if values.min() > 1e-300 and (inner in batch.finite or _all_finite(values)) else None


def nonnegative_values(batch: Batch, node: Node | str | None) -> Floats | None:
    """Trials or weights."""
    if node is None:
        return None
    node = Column(node) if isinstance(node, str) else node
    values = finite_values(batch, node)
    _refuse(batch, node, values < 0, "is negative")
    return values


def offset_of(batch: Batch, nodes: tuple[Node, ...]) -> Floats | None:
    """It may be minus infinity, which is an exposure of 0."""
    total = None
    for node in nodes:
        values = np.broadcast_to(evaluate_number(node, batch.values, {}), batch.n)
        if not _all_finite(values):
            _refuse(batch, node, ~(values < np.inf), "is infinite or undefined")
        total = values if total is None else total + values
    return total


def _outcome(batch: Batch, node: Node, family: Family, successes: set[str], states: States) -> Floats:
    value = evaluate(node, batch.values, states)
    if isinstance(value, Text) and family.takes_trials:
        words = value.words()
        used = list(words[np.unique(value.codes)])
        if all(word.strip().casefold() in _YES | _NO for word in used):
            successes.update(word for word in used if word.strip().casefold() in _YES)
            return np.array([float(word.strip().casefold() in _YES) for word in words])[value.codes]
        if len(used) <= 4:
            raise BigGLMMError(
                f"The response {node.text!r} in {batch.place} holds {examples(used)}. Say which is a success, "
                f'as I({node.text} == "{used[-1]}").'
            )
    if getattr(value, "dtype", None) == np.bool_ and isinstance(node, Column):
        successes.add("True")
    try:
        values = as_number(value, node)
    except BigGLMMError as error:
        raise BigGLMMError(f"In {batch.place}, {error}") from None
    if node not in batch.finite and not _all_finite(values):
        _refuse(batch, node, ~np.isfinite(values), "is infinite or undefined")
    return values


def observe(
    batch: Batch, roles: Roles, family: Family, dropped: Counter[str], successes: set[str], states: States
) -> tuple[Batch, Observed]:
    """The rows that carry information, and what was observed in them. The others are counted in `dropped`."""
    formula = roles.formula
    exposure = _exposure(batch, formula.offsets) if family.response.merge == "exposure" else None
    observed = Observed(
        _outcome(batch, formula.outcome, family, successes, states),
        nonnegative_values(batch, roles.trials_node),
        offset_of(batch, formula.offsets) if exposure is None else None,
        nonnegative_values(batch, roles.freq_weights),
        nonnegative_values(batch, roles.var_weights),
        exposure,
    )
    y, trials, offset, freq, var, _ = observed
    empty: dict[str, Bools] = {}
    for name, weights in ((roles.freq_weights, freq), (roles.var_weights, var)):
        if weights is not None and not weights.all():
            empty[f"weight 0 in {name!r}"] = weights == 0
    if trials is not None and not trials.all():
        empty["no trials"] = (trials == 0) & (y == 0)
    if offset is not None and not _all_finite(offset):
        none = np.isneginf(offset) & ~np.any([np.zeros(batch.n, bool), *empty.values()], axis=0)
        node = next(n for n in formula.offsets if not _all_finite(evaluate_number(n, batch.values, {})))
        if not family.has_zeros or not family.link.multiplicative:
            _refuse(batch, node, none, "is infinite")
        _refuse(batch, node, none & (y != 0), f"has an exposure of 0 in a row where {formula.response} is not 0")
        empty["exposure 0 and no events"] = none
    if not empty:
        return batch, observed
    keep = np.ones(batch.n, bool)
    for reason, rows in empty.items():
        dropped[reason] += int((rows & keep).sum())
        keep &= ~rows
    return batch.take(keep), Observed(*(None if part is None else part[keep] for part in observed))  # type: ignore[arg-type]


def rows_of(observed: Observed, roles: Roles, family: Family, place: str) -> PreparedRows:
    try:
        with np.errstate(over="ignore"):
            rows = family.response.prepare(observed)
    except OutOfRange as error:
        raise BigGLMMError(f"In {place}, the response {roles.formula.response!r} {error}.") from None
    if observed.offset is not None and not (_all_finite(rows.weight) and rows.weight.min() > 0):
        raise BigGLMMError(
            f"In {place}, the offset reaches {observed.offset[np.abs(observed.offset).argmax()]:.6g}, which is "
            "too large on the log scale. An exposure is written offset(log(exposure))."
        )
    return rows
