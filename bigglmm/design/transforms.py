"""Terms with state: learned over all rows in bounded memory, then frozen."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design import smooths
from bigglmm.design.quantiles import Reduce, quantiles
from bigglmm.errors import BigGLMMError
from bigglmm.formula.evaluate import as_number
from bigglmm.formula.functions import n_inner_knots
from bigglmm.formula.nodes import Apply
from bigglmm.formula.splines import b_splines


@dataclass(frozen=True)
class LearnedTransform:
    """A transform with what it has learned, as lists of numbers. A basis gives (columns, rows)."""

    node: Apply
    learned: dict[str, Any]

    def __call__(self, *arguments: Floats) -> Floats:
        return _APPLY[self.node.function](*arguments, **self.learned)

    def slope(self, x: Floats, *others: Floats, argument: int = 0) -> Floats:
        """The derivative of each column, in one of the arguments."""
        if (apply := _APPLY[self.node.function]) is smooths.local:
            return apply(x, *others, **self.learned, order=1, argument=argument)
        if apply in (_b_splines, _natural, smooths.centred):
            return apply(x, **self.learned, order=1)
        return apply(x + 1e-60j, **self.learned).imag * 1e60  # a complex step differentiates a polynomial exactly


def _affine(x: Floats, mean: float, scale: float) -> Floats:
    return (x - mean) / scale


def _polynomials(x: Floats, mean: float, alpha: list[float], norms: list[float] | None) -> Floats:
    """By the three-term recurrence, with unit sums of squares as in R; or plain powers."""
    if norms is None:
        return x ** np.arange(1, len(alpha) + 1)[:, None]
    x, columns = x - mean, [np.zeros_like(x), np.ones_like(x)]
    for k, a in enumerate(alpha):
        back = np.sqrt(norms[k]) if k else 0.0
        columns.append(((x - a) * columns[-1] - back * columns[-2]) / np.sqrt(norms[k + 1]))
    return np.array(columns[2:]) / np.sqrt(norms[0])


def _b_splines(x: Floats, knots: list[float], degree: int, intercept: bool, order: int = 0) -> Floats:
    if not order:
        return b_splines(x, np.array(knots, float), degree)[0 if intercept else 1 :]
    from scipy.interpolate import BSpline

    size = len(knots) - degree - 1
    return BSpline(np.array(knots), np.eye(size)[:, 0 if intercept else 1 :], degree)(x, order).T


def _natural(x: Floats, knots: list[float], mix: list[list[float]] | None, order: int = 0) -> Floats:
    """The natural cubic splines that are 1 at one knot and 0 at the others, straight beyond the ends."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)) if mix is None else np.array(mix), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return (spline(inside, 1) if order else spline(inside) + (x - inside)[:, None] * spline(inside, 1)).T


_APPLY: dict[str, Callable[..., Floats]] = {
    "center": _affine,
    "scale": _affine,
    "poly": _polynomials,
    "bs": _b_splines,
    "cr": _natural,
    "margin": smooths.centred,
    "smooth": smooths.local,
}


def _extent(x: Floats, count: Floats) -> Floats:
    return np.array([x.min(), -x.max()])


def _power_sums(centre: float, x: Floats, count: Floats) -> Floats:
    return np.array([count.sum(), count @ (x - centre), count @ (x - centre) ** 2])


def _next_polynomial(state: LearnedTransform, x: Floats, count: Floats) -> Floats:
    last = state(x)[-1]
    return np.array([count @ last**2, count @ (last**2 * (x - state.learned["mean"]))])


def _column_sums(state: LearnedTransform, x: Floats, count: Floats) -> Floats:
    return state(x) @ count


def learn(node: Apply, reduce: Reduce, states: Mapping[Any, LearnedTransform]) -> LearnedTransform:
    """`reduce(f, combine)` combines f(x, count) over all the values of the transform's argument, or its arguments.
    states: of the transforms within it.
    """
    if node.function == "smooth":
        return LearnedTransform(
            node, smooths.learn_smooth([states[margin].learned for margin in node.arguments], reduce)
        )
    low, high = reduce(_extent, np.minimum) * [1, -1]
    if not np.isfinite([low, high]).all():
        raise BigGLMMError(f"The argument of {node.text} is infinite or undefined in some rows. Correct them.")
    if low == high and node.function != "center":
        raise BigGLMMError(f"{node.text} needs values that vary, but all are {low:g}. Remove the term.")
    if node.function == "margin":
        return LearnedTransform(node, smooths.learn_margin(node, reduce, float(low), float(high)))
    if node.function in ("bs", "cr"):
        return _learn_spline(node, reduce, low, high)
    n, first, _ = reduce(partial(_power_sums, (low + high) / 2), np.add)
    mean = float((low + high) / 2 + first / n)
    if node.function == "center":
        return LearnedTransform(node, {"mean": mean, "scale": 1.0})
    if node.function == "scale":
        spread = np.sqrt(reduce(partial(_power_sums, mean), np.add)[2] / (n - node.option("ddof")))
        scale = float(spread) if node.option("rescale") else 1.0
        return LearnedTransform(node, {"mean": mean if node.option("center") else 0.0, "scale": scale})
    degree = node.option("degree")
    if node.option("raw"):
        return LearnedTransform(node, {"mean": 0.0, "alpha": [0.0] * degree, "norms": None})
    alpha, norms = [float(reduce(partial(_power_sums, mean), np.add)[1] / n)], [float(n)]
    for _ in range(degree):
        trial = LearnedTransform(node, {"mean": mean, "alpha": alpha, "norms": [*norms, 1.0]})
        squares, moment = reduce(partial(_next_polynomial, trial), np.add)
        if squares < 1e-20 * (high - low) ** 2:
            raise BigGLMMError(f"{node.text} needs more distinct values than its degree. Lower the degree.")
        alpha, norms = [*alpha, float(moment / squares)], [*norms, float(squares)]
    return LearnedTransform(node, {"mean": mean, "alpha": alpha[:-1], "norms": norms})


def _learn_spline(node: Apply, reduce: Reduce, low: float, high: float) -> LearnedTransform:
    def number(value: Any, default: float) -> float:
        return float(default if value is None else as_number(value, node))

    lower, upper = number(node.option("lower_bound"), low), number(node.option("upper_bound"), high)
    if node.option("knots") is not None:
        inner = sorted(number(knot, 0) for knot in node.option("knots"))
    else:  # patsy's rules: quantiles of the rows for bs, of the distinct values for cr
        shares = np.linspace(0, 1, n_inner_knots(node) + 2)[1:-1]
        inner = quantiles(reduce, shares, max(low, lower), min(high, upper), distinct=node.function == "cr")
    if lower >= upper or not all(lower <= knot <= upper for knot in inner):
        raise BigGLMMError(f"The knots of {node.text} must lie between {lower:g} and {upper:g}. Move them.")
    if node.function == "bs":
        if low < lower or high > upper:
            raise BigGLMMError(f"The values of {node.text} run from {low:g} to {high:g}. Widen its bounds.")
        degree = node.option("degree")
        if inner and degree and (inner[0] == lower or inner[-1] == upper):
            if node.option("knots") is None:
                raise BigGLMMError(f"{node.text} has a knot at an end, as many values are tied. Give knots=.")
            raise BigGLMMError(f"{node.text} has a knot at an end. Give only those between {lower:g} and {upper:g}.")
        knots = [lower] * (degree + 1) + inner + [upper] * (degree + 1)
        return LearnedTransform(node, {"knots": knots, "degree": degree, "intercept": node.option("include_intercept")})
    knots = [lower, *inner, upper]
    if len(set(knots)) < len(knots):
        raise BigGLMMError(f"{node.text} has knots that coincide. Lower df, or give knots=.")
    state = LearnedTransform(node, {"knots": knots, "mix": None})
    if node.option("constraints"):
        sums = reduce(partial(_column_sums, state), np.add)
        return LearnedTransform(
            node, {"knots": knots, "mix": np.linalg.qr(sums[:, None], "complete")[0][:, 1:].tolist()}
        )
    return state
