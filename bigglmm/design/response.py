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
from bigglmm.formula.nodes import Column, Node, argument_of_log, columns_of
from bigglmm.io.rows.batches import Batch

_SUCCESS_WORDS = {"yes", "y", "true", "t", "success", "1"}
_FAILURE_WORDS = {"no", "n", "false", "f", "failure", "0"}
_FEW_OUTCOMES = 4  # a text response with more words than this is unlikely to be meant as success and failure
_MIN_EXPOSURE = 1e-300  # that is used directly; a smaller one goes through its logarithm and is checked there


def observe(
    batch: Batch, roles: Roles, family: Family, dropped: Counter[str], successes: set[str], states: States
) -> tuple[Batch, Observed]:
    """Return the rows that carry information, and what was observed in them.

    The other rows are counted in `dropped`, by reason. Words of the response that mean success go into `successes`.
    """
    formula = roles.formula
    batch = without_zero_weights(batch, roles, dropped)
    if not batch.n:
        return batch, Observed(y=np.empty(0), trials=None, offset=None, freq=None, var=None, exposure=None)
    exposure = _exposure(batch, formula.offsets) if family.response.merge == "exposure" else None
    observed = Observed(
        y=_outcome(batch, formula.outcome, family, successes, states),
        trials=nonnegative_values(batch, roles.trials_node),
        offset=offset_of(batch, formula.offsets) if exposure is None else None,
        freq=nonnegative_values(batch, roles.freq_node),
        var=nonnegative_values(batch, roles.var_node),
        exposure=exposure,
    )
    uninformative = _uninformative_rows(batch, observed, roles, family)
    if not uninformative:
        return batch, observed
    keep = np.ones(batch.n, bool)
    for reason, rows in uninformative.items():
        dropped[reason] += int((rows & keep).sum())
        keep &= ~rows
    return batch.take(keep), Observed._make(None if column is None else column[keep] for column in observed)


def without_zero_weights(batch: Batch, roles: Roles, dropped: Counter[str]) -> Batch:
    """Return the rows whose weights are not 0, and count the others in `dropped`. A missing weight is not 0."""
    for node in roles.weight_nodes:
        is_known = batch.complete(columns_of(node))
        is_zero = np.zeros(batch.n, bool)
        is_zero[is_known] = evaluate_number(node, batch.take(is_known).values, {}) == 0
        if is_zero.any():
            dropped[f"weight 0 in {node.text!r}"] += int(is_zero.sum())
            batch = batch.take(~is_zero)
    return batch


def rows_of(observed: Observed, roles: Roles, family: Family, place: str) -> PreparedRows:
    """Return what was observed in the family's form, and refuse a response or an offset that it cannot take."""
    try:
        with np.errstate(over="ignore"):
            rows = family.response.prepare(observed)
    except OutOfRange as error:
        raise BigGLMMError(f"In {place}, the response {roles.formula.response!r} {error}.") from None
    # A family may take exp(offset) into the weights, where it can overflow or vanish.
    if observed.offset is not None and not (_all_finite(rows.weight) and rows.weight.min() > 0):
        extreme = observed.offset[np.abs(observed.offset).argmax()]
        raise BigGLMMError(
            f"In {place}, the offset reaches {extreme:.6g}, which is too large on the log scale. An exposure is "
            "written offset(log(exposure))."
        )
    return rows


def finite_values(batch: Batch, node: Node) -> Floats:
    """Return the number that an expression gives for each row, and refuse any that is not finite."""
    values = evaluate_number(node, batch.values, {})
    if not values.ndim:
        values = np.full(batch.n, values)
    _require_finite(batch, node, values)
    return values


def nonnegative_values(batch: Batch, node: Node | str | None) -> Floats | None:
    """Return the trials or weights that an expression or a column gives, or None if there is none."""
    if node is None:
        return None
    if isinstance(node, str):
        node = Column(node)
    values = finite_values(batch, node)
    _refuse_rows(batch, node, values < 0, "is negative")
    return values


def offset_of(batch: Batch, nodes: tuple[Node, ...]) -> Floats | None:
    """Return the sum of the offsets, or None without any. It may be minus infinity, which is an exposure of 0."""
    total = None
    for node in nodes:
        values = np.broadcast_to(evaluate_number(node, batch.values, {}), batch.n)
        if not _all_finite(values):
            _refuse_rows(batch, node, np.isnan(values) | np.isposinf(values), "is infinite or undefined")
        total = values if total is None else total + values
    return total


def _exposure(batch: Batch, offsets: tuple[Node, ...]) -> Floats | None:
    """Return x if the one offset is log(x) and x is positive, which saves a logarithm and an exponential a row."""
    argument = argument_of_log(offsets[0]) if len(offsets) == 1 else None
    if argument is None:
        return None
    values = np.broadcast_to(evaluate_number(argument, batch.values, {}), batch.n)
    if values.min() > _MIN_EXPOSURE and (argument in batch.finite or _all_finite(values)):
        return values
    return None


def _outcome(batch: Batch, node: Node, family: Family, successes: set[str], states: States) -> Floats:
    """Return the response as numbers."""
    value = evaluate(node, batch.values, states)
    if isinstance(value, Text) and family.takes_trials:
        indicator = _success_indicator(batch, node, value, successes)
        if indicator is not None:
            return indicator
    if getattr(value, "dtype", None) == np.bool_ and isinstance(node, Column):
        successes.add("True")
    try:
        values = as_number(value, node)
    except BigGLMMError as error:
        raise BigGLMMError(f"In {batch.place}, {error}") from None
    _require_finite(batch, node, values)
    return values


def _success_indicator(batch: Batch, node: Node, text: Text, successes: set[str]) -> Floats | None:
    """Return 1 or 0 for a response of words such as yes and no, or None if its words are many and so are no classes."""
    words = text.words()
    used = list(words[np.unique(text.codes)])
    if all(word.strip().casefold() in _SUCCESS_WORDS | _FAILURE_WORDS for word in used):
        successes.update(filter(_means_success, used))
        return np.array([float(_means_success(word)) for word in words])[text.codes]
    if len(used) <= _FEW_OUTCOMES:
        raise BigGLMMError(
            f"The response {node.text!r} in {batch.place} holds {examples(used)}. Say which is a success, "
            f'as I({node.text} == "{used[-1]}").'
        )
    return None


def _means_success(word: str) -> bool:
    return word.strip().casefold() in _SUCCESS_WORDS


def _uninformative_rows(batch: Batch, observed: Observed, roles: Roles, family: Family) -> dict[str, Bools]:
    """Return the rows that say nothing about the model, by reason. A row with events and no exposure is refused."""
    by_reason: dict[str, Bools] = {}
    if observed.trials is not None and not observed.trials.all():
        by_reason["no trials"] = (observed.trials == 0) & (observed.y == 0)
    if observed.offset is None or _all_finite(observed.offset):
        return by_reason

    unexposed = np.isneginf(observed.offset)
    for rows in by_reason.values():
        unexposed &= ~rows
    formula = roles.formula
    offset = next(node for node in formula.offsets if not _all_finite(evaluate_number(node, batch.values, {})))
    if not family.has_zeros or not family.link.multiplicative:
        _refuse_rows(batch, offset, unexposed, "is infinite")
    has_events = observed.y != 0
    problem = f"has an exposure of 0 in a row where {formula.response} is not 0"
    _refuse_rows(batch, offset, unexposed & has_events, problem)
    by_reason["exposure 0 and no events"] = unexposed
    return by_reason


def _all_finite(values: Floats) -> bool:
    """Tell whether some numbers are all finite, by their sum, which is quicker than a test of each."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()))


def _require_finite(batch: Batch, node: Node, values: Floats) -> None:
    if node not in batch.finite and not _all_finite(values):
        _refuse_rows(batch, node, ~np.isfinite(values), "is infinite or undefined")


def _refuse_rows(batch: Batch, node: Node, is_bad: Bools, problem: str) -> None:
    """If any row is bad, raise an error that shows the values of the first."""
    if is_bad.any():
        shown = batch.show(node, int(is_bad.argmax()))
        raise BigGLMMError(f"In {batch.place}, {node.text!r} {problem} ({shown}). Correct or remove such rows.")
