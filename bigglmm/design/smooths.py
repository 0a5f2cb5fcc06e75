"""What a smooth learns from the rows: each margin's knots, and the sums by which its curve is centred."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.compiled import vector_kernel
from bigglmm.design.quantiles import Reduce, distinct_values, quantiles
from bigglmm.errors import BigGLMMError, Note
from bigglmm.linalg.instructions import add_at
from bigglmm.model.formula.evaluate import as_number
from bigglmm.model.formula.nodes import Apply
from bigglmm.model.splines import Spline, local_values, positions, tensor

Learned = dict[str, Any]
_CYCLES = (4, 7, 12, 24, 48, 52, 53)  # quarters, days, months, hours, half hours and weeks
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


def learn_margin(node: Apply, reduce: Reduce, low: float, high: float) -> Learned:
    k, bs, given, name = *map(node.option, ("k", "bs", "period")), node.arguments[0].text
    period = [float(as_number(end, node)) for end in given] if given else [low, high] if bs == "cc" else None
    wraps, (low, high) = period is not None and (low < period[0] or high > period[1]), period or (low, high)

    def within(f: Any, combine: Any) -> Any:
        return reduce(partial(_on_the_circle, f, period), combine) if wraps else reduce(f, combine)

    values = distinct_values(within, low, high)
    if values is not None and len(values) < k:
        remedy = f"Give k={len(values)} or less" if len(values) > 3 else f"Use C({name}), or a straight line"
        raise BigGLMMError(f"{node.text} has k={k}, but {name} has only {len(values)} distinct values. {remedy}.")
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


def crowded(node: Apply, fullest: float) -> Note | None:
    """Equal intervals follow the range, and so may leave nearly all the rows to one cubic."""
    if node.option("bs") != "ps" or node.option("k") <= 5 or fullest < _CROWDED:
        return None
    text = (
        f"Nearly all of {node.arguments[0].text} lies in one of the equal intervals of {node.text}, where the curve "
        'is a single cubic. Correct any far outlier, smooth the logarithm, or use bs="cr".'
    )
    return Note(text, True)


def joined_ends(node: Apply, learned: Learned) -> Note | None:
    """Without a period, a cyclic curve takes the lowest and the highest value as one point."""
    if learned["bs"] != "cc" or node.option("period") or (count := learned["distinct"]) is None or count > 400:
        return None
    (low, high), name = learned["period"], node.arguments[0].text
    half = (high - low) / (count - 1) / 2
    text = (
        f"{node.text} has no period=, so it takes {low:g} and {high:g} as the same {name}. If they are neighbours, "
        f"give period=[{low - half:g}, {high + half:g}]."
    )
    return Note(text, count in _CYCLES)


def _on_the_circle(f: Any, period: list[float] | None, x: Floats, count: Floats) -> Any:
    return f(_wrapped(x, period), count)


@vector_kernel
def _add_moments(cells: Ints, a: Floats, b: Floats, x: Floats, z: Floats, count: Floats, sums: Floats) -> None:
    width = 4 * len(b)
    for i in range(len(cells)):
        at = np.uint64(cells[i] * 4 * width)
        for s in range(len(b)):
            for r in range(4):
                value = count[i] * a[r, i] * b[s, i]
                add_at(
                    sums, at + np.uint64(r * width + 4 * s), (value, value * z[i], value * x[i], value * x[i] * z[i])
                )


def _moments(margins: list[Learned], xs: Floats, count: Floats) -> Floats:
    splines, xs = list(map(spline_of, margins)), np.atleast_2d(xs)
    cells, values = np.zeros(len(count), np.int32), [np.ones((1, len(count)))] * 2
    for j, (spline, x) in enumerate(zip(splines, xs, strict=True)):
        cells, values[j] = cells * spline.intervals + (codes := spline.locate(x)), np.empty((4, len(x)))
        local_values(spline.table, codes, x, values[j])
    sums = np.zeros((math.prod(spline.intervals for spline in splines), 4 ** len(splines), 4))
    _add_moments(cells, values[0], values[1], xs[0], xs[-1], np.require(count, None, ("C", "W")), sums)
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
