"""What a smooth learns from the rows: each margin's knots, and the sums by which its curve is centred."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.quantiles import Reduce, distinct_values, quantiles
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import as_number
from bigglmm.formula.names import in_formula
from bigglmm.formula.nodes import Apply, Column
from bigglmm.formula.smooths import MIN_K
from bigglmm.formula.splines import Spline, positions, tensor
from bigglmm.kernels.splines import add_spline_moments, local_values
from bigglmm.values import cycles

Learned = dict[str, Any]
"""What `learn_margin` or `learn_smooth` returns, which is stored with the fit."""

_MIN_KNOT_GAP = 1e-9  # as a share of the knots' range
_N_MOMENTS = 4  # a B-spline is summed times 1, z, x and xz, where x is the first margin and z the last


@lru_cache(64)
def _cached_spline(bs: str, knots: tuple[float, ...]) -> Spline:
    return Spline(bs, np.array(knots))


def spline_of(margin: Mapping[str, Any]) -> Spline:
    """Return the spline of a learned margin. It is cached, so that its tables are made once."""
    return _cached_spline(margin["bs"], tuple(margin["knots"]))


def size_of(margin: Mapping[str, Any]) -> int:
    """Return the k that a learned margin has taken. A P-spline has two more coefficients than knots."""
    n_knots = len(margin["knots"])
    return n_knots + 2 if margin["bs"] == "ps" else n_knots


def max_knots(bs: str, distinct: int | None) -> int:
    """Return the k that gives a coefficient to each distinct value. None stands for too many values to count."""
    if distinct is None:
        return sys.maxsize
    return distinct + 1 if bs == "cc" else distinct  # a cycle's last knot is its first


def centred(x: Floats, centre: float, period: list[float] | None, order: int = 0, **_: object) -> Floats:
    """Return a margin's value, or its first derivative. The knots are on this scale, and so is the smooth's line."""
    if order:
        return np.ones_like(x)
    return _wrapped(x, period) - centre


def local(*xs: Floats, margins: list[Learned], order: int = 0, argument: int = 0, **_: object) -> Floats:
    """Return a smooth's B-splines that are not 0, as (4^margins, rows), given the values xs of each margin.

    With an `order` above 0, return that derivative of them in the margin whose position is `argument`.
    """
    factors = []
    for j, (margin, x) in enumerate(zip(margins, xs, strict=True)):
        factors.append(spline_of(margin).local(x, order if j == argument else 0))
    return tensor(factors)


def _wrapped(x: Floats, period: Sequence[float] | None) -> Floats:
    """Return the values with those outside a period moved into it, by whole cycles."""
    if period is None:
        return x
    start, end = period
    is_outside = (x < start) | (x > end)
    if not is_outside.any():
        return x
    return np.where(is_outside, start + (x - start) % (end - start), x)


def learn_margin(node: Apply, reduce: Reduce, low: float, high: float) -> Learned:
    """Place the knots of one covariate, whose values run from low to high. The result has these keys:

    bs: the basis.
    centre: the mean of the rows.
    knots: the knots, less that centre.
    period: the two ends of a cycle, or None.
    wraps: whether some values lie outside the period.
    distinct: the number of distinct values, or None if they are very many.
    """
    period = _period(node, reduce, low, high)
    wraps = period is not None and (low < period[0] or high > period[1])
    if period is not None:
        low, high = period
    if wraps:
        reduce = partial(_reduce_wrapped, reduce, period)

    values = distinct_values(reduce, low, high)
    n, total = reduce(partial(_count_and_sum, low), np.add)
    centre = float(low + total / n)
    knots = _place_knots(node, reduce, values, low, high) - centre
    if not np.diff(knots).min() > _MIN_KNOT_GAP * np.ptp(knots):
        raise BigGLMMError(
            f"Some knots of {node.text} all but coincide, as most of {node.arguments[0].text} lies in a tiny part of "
            f"its range, from {low:g} to {high:g}. Correct its outliers, or smooth its logarithm or its rank."
        )
    return {
        "bs": node.option("bs"),
        "knots": knots.tolist(),
        "centre": centre,
        "period": period,
        "wraps": bool(wraps),
        "distinct": None if values is None else len(values),
    }


def _period(node: Apply, reduce: Reduce, low: float, high: float) -> list[float] | None:
    """Return the two ends of a cyclic margin: those that were given, or those of the cycle that its values fill."""
    if node.option("period"):
        return [float(as_number(end, node)) for end in node.option("period")]
    if node.option("bs") != "cc":
        return None
    period = cycles.recognise(low, high, distinct_values(reduce, low, high))
    if period is None:
        raise BigGLMMError(
            f"{node.text} is cyclic, but {node.arguments[0].text} runs from {low:g} to {high:g}, which does not tell "
            "how long its cycle is. Give the two values that are the same point of it, as period=[0, 24] for hours or "
            "period=[0.5, 12.5] for months."
        )
    return period


def _reduce_wrapped(reduce: Reduce, period: list[float] | None, f: Callable[..., Any], combine: Any) -> Any:
    """Make a pass over the values as they are once wrapped into the period."""
    return reduce(partial(_apply_to_wrapped, f, period), combine)


def _apply_to_wrapped(f: Callable[..., Any], period: list[float] | None, x: Floats, count: Floats) -> Any:
    return f(_wrapped(x, period), count)


def _count_and_sum(origin: float, x: Floats, count: Floats) -> Floats:
    """Return the number of rows, and their sum of x - origin."""
    return np.array([count.sum(), count @ (x - origin)])


def _place_knots(node: Apply, reduce: Reduce, values: Floats | None, low: float, high: float) -> Floats:
    """Return the knots by mgcv's rules. `values` holds the distinct ones, or is None if they are very many.

    A P-spline has even knots over a slightly wider range. The others have quantiles of the distinct values.
    """
    k = node.option("k") if values is None else _allowed_k(node, len(values))
    if node.option("bs") == "ps":
        padding = (high - low) / 1000
        return np.linspace(low - padding, high + padding, k - 2)
    shares = np.linspace(0, 1, k)[1:-1]
    if values is None:
        return np.array([low, *quantiles(reduce, shares, low, high, distinct=False), high])
    return np.array([low, *np.quantile(np.union1d(values, [low, high]), shares), high])


def _allowed_k(node: Apply, n_distinct: int) -> int:
    """Return the margin's k. One that the user did not give is lowered to what the values allow."""
    k = node.option("k")
    bs = node.option("bs")
    max_k = max_knots(bs, n_distinct)
    if k <= max_k:
        return k
    if node.option("grows") and max_k >= MIN_K[bs]:
        return max_k
    covariate = node.arguments[0]
    name = in_formula(covariate.name) if isinstance(covariate, Column) else covariate.text
    remedy = f"Give k={max_k} or less" if max_k >= MIN_K[bs] else f"Use C({name}), or a straight line"
    raise BigGLMMError(f"{node.text} has k={k}, but {name} has only {n_distinct} distinct values. {remedy}.")


def learn_smooth(margins: list[Learned], reduce: Reduce) -> Learned:
    """Sum a smooth's B-splines over the rows, given what its margins have learned. The result has these keys:

    margins: as they were given.
    sums: for each B-spline, its sum times each function that the penalty leaves free: 1; or 1, x; or 1, z, x, xz.
    fullest: for each margin, the largest share of the rows in one interval.
    """
    splines = [spline_of(margin) for margin in margins]
    by_patch = reduce(partial(_spline_moments, margins), np.add)
    # A B-spline spans several patches, which are combinations of intervals, so its sums over those are added up.
    sums = np.zeros((math.prod(spline.size for spline in splines), _N_MOMENTS))
    np.add.at(sums, positions(splines).T, by_patch)
    n_free = 1 if splines[0].bs == "cc" else 2 ** len(splines)

    # A row's B-splines add to 1, so their plain sums count the rows of each patch.
    rows = by_patch[:, :, 0].sum(axis=1).reshape(splines[0].intervals, -1)
    by_interval = [rows.sum(axis=1), rows.sum(axis=0)][: len(splines)]
    fullest = [float(counts.max() / rows.sum()) for counts in by_interval]
    return {"margins": margins, "sums": sums[:, :n_free].tolist(), "fullest": fullest}


def _spline_moments(margins: list[Learned], xs: Floats, count: Floats) -> Floats:
    """Return the sums over the rows of each patch's B-splines times 1, z, x and xz, as (patches, 4^margins, 4).

    A patch is a combination of one interval of each margin. x is the first margin and z the second, or with one margin
    x again. `xs` holds them as (margins, cells), or as (cells,) if there is one.
    """
    splines = [spline_of(margin) for margin in margins]
    xs = np.atleast_2d(xs)
    patches = np.zeros(len(count), np.int32)
    bases = []
    for spline, x in zip(splines, xs, strict=True):
        intervals = spline.locate(x)
        patches = patches * spline.intervals + intervals
        basis = np.empty((4, len(x)))
        local_values(spline.table, intervals, x, basis)
        bases.append(basis)
    # The kernel takes two margins, so a single one is paired with the constant 1.
    if len(bases) == 1:
        bases.append(np.ones((1, len(count))))

    n_patches = math.prod(spline.intervals for spline in splines)
    sums = np.zeros((n_patches, 4 ** len(splines), _N_MOMENTS))
    add_spline_moments(patches, bases[0], bases[1], xs[0], xs[-1], np.require(count, requirements=("C", "W")), sums)
    return sums
