"""What a smooth learns from the rows: each margin's knots, and the sums by which its curve is centred."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.quantiles import Reduce, distinct_values, quantiles
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.terms import BasisSizeTaken, CrowdedInterval, PeriodTaken
from bigglmm.formula.evaluate import as_number
from bigglmm.formula.names import in_formula
from bigglmm.formula.nodes import Apply, Column
from bigglmm.formula.smooths import FEWEST
from bigglmm.formula.splines import Spline, positions, tensor
from bigglmm.formula.terms import SmoothTerm
from bigglmm.kernels.splines import add_spline_moments, local_values
from bigglmm.values import cycles

Learned = dict[str, Any]
_CROWDED = 0.99  # of the rows


@lru_cache(64)
def _spline(bs: str, knots: tuple[float, ...]) -> Spline:
    return Spline(bs, np.array(knots))


def spline_of(margin: Mapping[str, Any]) -> Spline:
    return _spline(margin["bs"], tuple(margin["knots"]))


def _wrapped(x: Floats, period: Sequence[float] | None) -> Floats:
    if period is None or not (outside := (x < period[0]) | (x > period[1])).any():
        return x
    return np.where(outside, period[0] + (x - period[0]) % (period[1] - period[0]), x)


def centred(x: Floats, centre: float, period: list[float] | None, order: int = 0, **_: object) -> Floats:
    """A margin's value, in whose terms its knots are. It is the smooth's straight line too."""
    return np.ones_like(x) if order else _wrapped(x, period) - centre


def local(*xs: Floats, margins: list[Learned], order: int = 0, argument: int = 0, **_: object) -> Floats:
    pairs = enumerate(zip(margins, xs, strict=True))
    return tensor([spline_of(margin).local(x, order * (j == argument)) for j, (margin, x) in pairs])


def _survey(low: float, period: list[float] | None, x: Floats, count: Floats) -> Floats:
    return np.array([count.sum(), count @ (_wrapped(x, period) - low)])


def most_knots(bs: str, distinct: int | None) -> int:
    """Return the k that gives a coefficient to each distinct value. None stands for too many values to count."""
    return sys.maxsize if distinct is None else distinct + (bs == "cc")  # a cycle's last knot is its first


def size_of(margin: Mapping[str, Any]) -> int:
    """Return the k that a margin has taken."""
    return len(margin["knots"]) + (2 if margin["bs"] == "ps" else 0)


def _size(node: Apply, distinct: int) -> int:
    """Return the margin's k. One that the user did not give is lowered to what the values allow."""
    k, bs, covariate = node.option("k"), node.option("bs"), node.arguments[0]
    name = in_formula(covariate.name) if isinstance(covariate, Column) else covariate.text
    most = most_knots(bs, distinct)
    if k <= most:
        return k
    if node.option("grows") and most >= FEWEST[bs]:
        return most
    remedy = f"Give k={most} or less" if most >= FEWEST[bs] else f"Use C({name}), or a straight line"
    raise BigGLMMError(f"{node.text} has k={k}, but {name} has only {distinct} distinct values. {remedy}.")


def _period(node: Apply, reduce: Reduce, low: float, high: float) -> list[float] | None:
    """Return the two ends of a cyclic margin: those that were given, or those of the cycle that its values fill."""
    if given := node.option("period"):
        return [float(as_number(end, node)) for end in given]
    if node.option("bs") != "cc":
        return None
    if period := cycles.recognise(low, high, distinct_values(reduce, low, high)):
        return period
    raise BigGLMMError(
        f"{node.text} is cyclic, but {node.arguments[0].text} runs from {low:g} to {high:g}, which does not tell how "
        "long its cycle is. Give the two values that are the same point of it, as period=[0, 24] for hours or "
        "period=[0.5, 12.5] for months."
    )


def learn_margin(node: Apply, reduce: Reduce, low: float, high: float) -> Learned:
    """Place the knots of one covariate, whose values run from low to high."""
    bs, name = node.option("bs"), node.arguments[0].text
    period = _period(node, reduce, low, high)
    wraps = period is not None and (low < period[0] or high > period[1])
    low, high = period or (low, high)

    def within(f: Any, combine: Any) -> Any:
        return reduce(partial(_on_the_circle, f, period), combine) if wraps else reduce(f, combine)

    values = distinct_values(within, low, high)
    k = node.option("k") if values is None else _size(node, len(values))
    shares = np.linspace(0, 1, k)[1:-1]
    if bs == "ps":
        knots = np.linspace(low - (high - low) / 1000, high + (high - low) / 1000, k - 2)
    elif values is None:
        knots = np.array([low, *quantiles(within, shares, low, high, distinct=False), high])
    else:
        knots = np.array([low, *np.quantile(np.union1d(values, [low, high]), shares), high])
    n, total = reduce(partial(_survey, low, period), np.add)
    knots = knots - (centre := float(low + total / n))
    if not np.diff(knots).min() > 1e-9 * np.ptp(knots):
        raise BigGLMMError(
            f"Some knots of {node.text} all but coincide, as most of {name} lies in a tiny part of its range, from "
            f"{low:g} to {high:g}. Correct its outliers, or smooth its logarithm or its rank."
        )
    learned = {"bs": bs, "knots": knots.tolist(), "centre": centre, "period": period, "wraps": bool(wraps)}
    return learned | {"distinct": None if values is None else len(values)}


def crowded(node: Apply, fullest: float) -> Finding | None:
    """Equal intervals follow the range, and so may leave nearly all the rows to one cubic."""
    if node.option("bs") != "ps" or node.option("k") <= 5 or fullest < _CROWDED:
        return None
    return CrowdedInterval(node.text, node.arguments[0].text)


def period_taken(node: Apply, learned: Learned) -> Finding | None:
    """Say which period a cyclic curve took, if the formula gave none."""
    if learned["bs"] != "cc" or node.option("period"):
        return None
    start, end = learned["period"]
    return PeriodTaken(node.text, start, end)


def size_taken(smooth: SmoothTerm, margins: list[Learned]) -> Finding | None:
    """Say which k a smooth took, if the formula gave none."""
    return BasisSizeTaken(smooth.name, tuple(map(size_of, margins))) if smooth.grows else None


def _on_the_circle(f: Any, period: list[float] | None, x: Floats, count: Floats) -> Any:
    return f(_wrapped(x, period), count)


def _moments(margins: list[Learned], xs: Floats, count: Floats) -> Floats:
    splines, xs = list(map(spline_of, margins)), np.atleast_2d(xs)
    cells, values = np.zeros(len(count), np.int32), [np.ones((1, len(count)))] * 2
    for j, (spline, x) in enumerate(zip(splines, xs, strict=True)):
        cells, values[j] = cells * spline.intervals + (codes := spline.locate(x)), np.empty((4, len(x)))
        local_values(spline.table, codes, x, values[j])
    sums = np.zeros((math.prod(spline.intervals for spline in splines), 4 ** len(splines), 4))
    add_spline_moments(cells, values[0], values[1], xs[0], xs[-1], np.require(count, None, ("C", "W")), sums)
    return sums


def learn_smooth(margins: list[Learned], reduce: Reduce) -> Learned:
    """sums: over the rows, of each B-spline times each function that the penalty leaves free: 1, x; or 1, z, x, xz.

    fullest: for each margin, the largest share of the rows in one interval.
    """
    splines, by_cell = list(map(spline_of, margins)), reduce(partial(_moments, margins), np.add)
    sums = np.zeros((math.prod(spline.size for spline in splines), 4))
    np.add.at(sums, positions(splines).T, by_cell)
    rows = by_cell[:, :, 0].sum(1).reshape(splines[0].intervals, -1)  # the B-splines add to one
    fullest = [float(rows.sum(axis).max() / rows.sum()) for axis in (1, 0)[: len(splines)]]
    free = 1 if splines[0].bs == "cc" else 2 ** len(splines)
    return {"margins": margins, "sums": sums[:, :free].tolist(), "fullest": fullest}
