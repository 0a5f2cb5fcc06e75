"""Transforms that have a state, such as scale() and bs(): learned over all rows in bounded memory, and then frozen.

What each has learned is stored with the fit, under the names of the parameters of the function that applies it.
"""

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

_COMPLEX_STEP = 1e-60
_VANISHING = 1e-20  # the share of the squared range below which a polynomial's sum of squares is only rounding


@dataclass(frozen=True)
class LearnedTransform:
    """A transform with what it has learned, as numbers and lists of them.

    It is called with the values of its arguments. A basis returns (columns, rows), and any other transform (rows,).
    """

    node: Apply
    learned: dict[str, Any]

    def __call__(self, *arguments: Floats) -> Floats:
        return _APPLY[self.node.function](*arguments, **self.learned)

    def slope(self, x: Floats, *others: Floats, argument: int = 0) -> Floats:
        """Return the derivative of each column in one of the arguments, which is given by its position."""
        function = self.node.function
        apply = _APPLY[function]
        if function == "smooth":
            return apply(x, *others, **self.learned, order=1, argument=argument)
        if function in ("bs", "cr", "margin"):
            return apply(x, **self.learned, order=1)
        # The others are polynomials, which a complex step differentiates exactly.
        return apply(x + _COMPLEX_STEP * 1j, **self.learned).imag / _COMPLEX_STEP


def _standardize(x: Floats, mean: float, scale: float) -> Floats:
    return (x - mean) / scale


def _polynomials(x: Floats, mean: float, alpha: list[float], norms: list[float] | None) -> Floats:
    """Return orthogonal polynomials with unit sums of squares, as in R, or plain powers if `norms` is None.

    They follow the three-term recurrence with the coefficients `alpha`. norms[0] is the number of rows, and norms[k]
    is the mean square of polynomial k before it is scaled.
    """
    if norms is None:
        return x ** np.arange(1, len(alpha) + 1)[:, None]
    previous = np.zeros_like(x)
    current = np.ones_like(x)
    x = x - mean
    columns = []
    for k, shift in enumerate(alpha):
        previous_weight = np.sqrt(norms[k]) if k else 0.0
        following = ((x - shift) * current - previous_weight * previous) / np.sqrt(norms[k + 1])
        columns.append(following)
        previous = current
        current = following
    return np.array(columns) / np.sqrt(norms[0])


def _b_splines(x: Floats, knots: list[float], degree: int, intercept: bool, order: int = 0) -> Floats:
    """Return the columns of bs(), or a derivative of them. Without an intercept, the first B-spline is left out."""
    first = 0 if intercept else 1
    if not order:
        return b_splines(x, np.array(knots, float), degree)[first:]
    from scipy.interpolate import BSpline

    coefficients = np.eye(len(knots) - degree - 1)[:, first:]
    return BSpline(np.array(knots), coefficients, degree)(x, order).T


def _natural_splines(x: Floats, knots: list[float], mix: list[list[float]] | None, order: int = 0) -> Floats:
    """Return the columns of cr(), or their first derivatives. They are natural cubic splines, straight beyond the ends.

    `mix` holds their values at the knots, as (knots, columns). By default each is 1 at one knot and 0 at the others.
    """
    from scipy.interpolate import CubicSpline

    at_knots = np.eye(len(knots)) if mix is None else np.array(mix)
    spline = CubicSpline(knots, at_knots, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    if order:
        return spline(inside, nu=1).T
    return (spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)).T


_APPLY: dict[str, Callable[..., Floats]] = {
    "center": _standardize,
    "scale": _standardize,
    "poly": _polynomials,
    "bs": _b_splines,
    "cr": _natural_splines,
    "margin": smooths.centred,
    "smooth": smooths.local,
}


def learn(node: Apply, reduce: Reduce, states: Mapping[Any, LearnedTransform]) -> LearnedTransform:
    """Learn a transform. `reduce` passes over the values of its arguments, and `states` holds the transforms within."""
    if node.function == "smooth":
        margins = [states[margin].learned for margin in node.arguments]
        return LearnedTransform(node, smooths.learn_smooth(margins, reduce))

    low, minus_high = reduce(_extremes, np.minimum)
    high = -minus_high
    if not np.isfinite([low, high]).all():
        raise BigGLMMError(f"The argument of {node.text} is infinite or undefined in some rows. Correct them.")
    if low == high and node.function != "center":
        raise BigGLMMError(f"{node.text} needs values that vary, but all are {low:g}. Remove the term.")
    return LearnedTransform(node, _LEARN[node.function](node, reduce, float(low), float(high)))


def _extremes(x: Floats, count: Floats) -> Floats:
    """Return the least value and minus the greatest, so that both combine by a minimum."""
    return np.array([x.min(), -x.max()])


def _power_sums(centre: float, x: Floats, count: Floats) -> Floats:
    """Return the number of rows, and their sums of x - centre and of its square."""
    return np.array([count.sum(), count @ (x - centre), count @ (x - centre) ** 2])


def _mean(reduce: Reduce, low: float, high: float) -> float:
    """Return the mean of the rows. It is summed about the middle of their range, which keeps the rounding small."""
    middle = (low + high) / 2
    n, total, _ = reduce(partial(_power_sums, middle), np.add)
    return float(middle + total / n)


def _learn_center(node: Apply, reduce: Reduce, low: float, high: float) -> dict[str, Any]:
    return {"mean": _mean(reduce, low, high), "scale": 1.0}


def _learn_scale(node: Apply, reduce: Reduce, low: float, high: float) -> dict[str, Any]:
    mean = _mean(reduce, low, high)
    n, _, squares = reduce(partial(_power_sums, mean), np.add)
    sd = float(np.sqrt(squares / (n - node.option("ddof"))))
    return {"mean": mean if node.option("center") else 0.0, "scale": sd if node.option("rescale") else 1.0}


def _learn_polynomials(node: Apply, reduce: Reduce, low: float, high: float) -> dict[str, Any]:
    """Find the coefficients of the recurrence by Stieltjes's procedure, with one pass for each degree."""
    degree = node.option("degree")
    if node.option("raw"):
        return {"mean": 0.0, "alpha": [0.0] * degree, "norms": None}
    mean = _mean(reduce, low, high)
    n, rounding_error, _ = reduce(partial(_power_sums, mean), np.add)
    alpha = [float(rounding_error / n)]
    norms = [float(n)]
    for _ in range(degree):
        # A last norm of 1 stands in for the one that this pass finds. As the polynomials are divided by the root of n,
        # their sum of squares is then the mean square that `norms` holds.
        unscaled = LearnedTransform(node, {"mean": mean, "alpha": alpha, "norms": [*norms, 1.0]})
        squares, moment = reduce(partial(_last_polynomial_sums, unscaled), np.add)
        if squares < _VANISHING * np.square(high - low):
            raise BigGLMMError(f"{node.text} needs more distinct values than its degree. Lower the degree.")
        alpha = [*alpha, float(moment / squares)]
        norms = [*norms, float(squares)]
    return {"mean": mean, "alpha": alpha[:-1], "norms": norms}


def _last_polynomial_sums(transform: LearnedTransform, x: Floats, count: Floats) -> Floats:
    """Return the sums of p^2 and of p^2 (x - mean), where p is the polynomial of the highest degree."""
    squares = transform(x)[-1] ** 2
    return np.array([count @ squares, count @ (squares * (x - transform.learned["mean"]))])


def _spline_knots(node: Apply, reduce: Reduce, low: float, high: float) -> list[float]:
    """Return the lower bound, the inner knots and the upper bound of bs() or cr()."""

    def bound(option: str, default: float) -> float:
        given = node.option(option)
        return default if given is None else float(as_number(given, node))

    lower = bound("lower_bound", low)
    upper = bound("upper_bound", high)
    if node.option("knots") is not None:
        inner = sorted(float(as_number(knot, node)) for knot in node.option("knots"))
    else:  # by patsy's rules, bs takes quantiles of the rows, and cr of the distinct values
        shares = np.linspace(0, 1, n_inner_knots(node) + 2)[1:-1]
        inner = quantiles(reduce, shares, max(low, lower), min(high, upper), distinct=node.function == "cr")
    if lower >= upper or not all(lower <= knot <= upper for knot in inner):
        raise BigGLMMError(f"The knots of {node.text} must lie between {lower:g} and {upper:g}. Move them.")
    return [lower, *inner, upper]


def _learn_b_splines(node: Apply, reduce: Reduce, low: float, high: float) -> dict[str, Any]:
    lower, *inner, upper = _spline_knots(node, reduce, low, high)
    if low < lower or high > upper:
        raise BigGLMMError(f"The values of {node.text} run from {low:g} to {high:g}. Widen its bounds.")
    degree = node.option("degree")
    if inner and degree and (inner[0] == lower or inner[-1] == upper):
        if node.option("knots") is None:
            raise BigGLMMError(f"{node.text} has a knot at an end, as many values are tied. Give knots=.")
        raise BigGLMMError(f"{node.text} has a knot at an end. Give only those between {lower:g} and {upper:g}.")
    knots = [lower] * (degree + 1) + inner + [upper] * (degree + 1)
    return {"knots": knots, "degree": degree, "intercept": node.option("include_intercept")}


def _learn_natural_splines(node: Apply, reduce: Reduce, low: float, high: float) -> dict[str, Any]:
    knots = _spline_knots(node, reduce, low, high)
    if len(set(knots)) < len(knots):
        raise BigGLMMError(f"{node.text} has knots that coincide. Lower df, or give knots=.")
    if not node.option("constraints"):
        return {"knots": knots, "mix": None}
    # The combinations that sum to 0 over the rows are those orthogonal to the columns' sums.
    sums = reduce(partial(_natural_spline_sums, knots), np.add)
    Q, _ = np.linalg.qr(sums[:, None], "complete")
    return {"knots": knots, "mix": Q[:, 1:].tolist()}


def _natural_spline_sums(knots: list[float], x: Floats, count: Floats) -> Floats:
    return _natural_splines(x, knots, mix=None) @ count


_LEARN: dict[str, Callable[[Apply, Reduce, float, float], dict[str, Any]]] = {
    "center": _learn_center,
    "scale": _learn_scale,
    "poly": _learn_polynomials,
    "bs": _learn_b_splines,
    "cr": _learn_natural_splines,
    "margin": smooths.learn_margin,
}
