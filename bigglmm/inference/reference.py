"""The distribution to which the error of any linear combination of coefficients and effects is referred.

It is a t that allows for the estimated variance parameters. docs/intervals.md gives the mathematics.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference.student import MATCHED, NORMAL, Student, mixture_quantile, t_quantile
from bigglmm.inference.variants import Average, Variants, Varied, fields_cancel, working_fit
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.solution import Solution

_SANDWICH_NUDGE = 1e-3  # of a standard deviation; a whole one could make a covariance indefinite


def _as_freedom(reciprocal: Floats) -> Floats:
    """Returns degrees of freedom from their reciprocals. A mean square has at least 1."""
    return np.where(reciprocal * NORMAL > 1, 1 / np.clip(reciprocal, 1 / NORMAL, 1), np.inf)


def _averaged(squares: Floats, centre: int, averages: Sequence[Average]) -> tuple[Floats, Floats]:
    """Returns the variance of the normal that has the mixture's 95% interval, and the mixture's reciprocal df.

    `squares` holds each variant's mean squared errors. What averaging over each parameter adds to them is summed.
    """
    total, reciprocal = squares[centre].copy(), np.zeros(squares.shape[1])
    for members, weights in averages:
        logs = np.log(squares[members])
        scatter = weights @ (logs - weights @ logs) ** 2
        quantile = mixture_quantile(squares[members], weights, scatter)
        total += (quantile / t_quantile(np.inf, MATCHED)) ** 2 - squares[centre]
        reciprocal += scatter / (2 + scatter)  # the logarithm of a chi-square has about this variance
    return np.maximum(total, squares.min(0)), reciprocal


class _Fixed(NamedTuple):
    """The degrees of freedom, and the factor on the standard error, where every combination has the same."""

    df: float = np.inf
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class Reference:
    """varied: the fit at other plausible values of its variance parameters, if any are in doubt.

    is_robust: whether the variants give only the degrees of freedom, as they do beside a sandwich.
    """

    varied: Varied | None = None
    fixed: _Fixed = _Fixed()
    is_robust: bool = False

    @property
    def variants(self) -> Sequence[Solution]:
        """The fits under which `student` needs the estimates and variances of the combinations."""
        return () if self.varied is None else self.varied.fits

    def student(self, estimate: Floats, variance: Floats, others: Sequence[Sequence[Floats] | Floats]) -> Student:
        """Returns the t of some combinations, from their estimates and variances under the fit and each variant."""
        scale, df = self.fixed.factor * np.sqrt(variance), np.full(np.shape(variance), self.fixed.df)
        if self.varied is None:
            return Student(scale, df)
        estimates, variances = np.array(others).transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            is_known = np.isfinite(variance + variances.sum(0) + estimates.sum(0)) & (variances.max(0) > 1e-250)
        rows = slice(None) if is_known.all() else np.flatnonzero(is_known)
        scale[rows], df[rows] = self._combine(self.varied, variance[rows], estimates[:, rows], variances[:, rows])
        return Student(scale, df)

    def of(self, evaluate: Callable[[Solution], Sequence[Floats] | Floats], solution: Solution) -> Student:
        """Returns the same, given the function that finds the estimates and variances under any fit."""
        estimate, variance = evaluate(solution)
        return self.student(estimate, variance, [evaluate(variant) for variant in self.variants])

    def _combine(self, varied: Varied, variance: Floats, estimates: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """Returns the scale and the degrees of freedom. The arrays have a row for each variant."""
        variances = np.maximum(variances, 1e-30 * variances.max(0))
        slopes = (variances[varied.nudged] - variances[varied.centre]) / varied.nudge
        if self.is_robust:
            return np.sqrt(variance), _as_freedom(((slopes / variances[0]) ** 2).sum(0) / 2)
        # A method's own variance may exceed the working model's, by what the latter leaves out, or fall short of it.
        share = np.where((variance < variances[0]) & (variance > 0.01 * variances[0]), variance / variances[0], 1)
        squares = share * variances + np.maximum(variance - variances[0], 0) + (estimates - estimates[0]) ** 2
        total, reciprocal = _averaged(squares, varied.centre, varied.averages)
        # Kackar and Harville's allowance for the estimate's own movement, and then Satterthwaite's t.
        total += (((estimates[varied.nudged] - estimates[varied.centre]) / varied.nudge) ** 2).sum(0)
        satterthwaite = ((share * slopes / np.maximum(total, squares[varied.centre])) ** 2).sum(0) / 2
        df = _as_freedom(reciprocal + satterthwaite)
        return np.sqrt(total) * t_quantile(_as_freedom(satterthwaite), MATCHED) / t_quantile(df, MATCHED), df


def _of_sandwich(solution: Solution) -> Reference:
    """Returns the t of Bell and McCaffrey, from the model's covariance and the sandwich's scatter about it."""
    first = working_fit(solution, solution.factored, solution.x, solution.v)
    changes = _SANDWICH_NUDGE * solution.details["sandwich"]
    fits = [first, *(replace(first, covariance=first.covariance + change) for change in changes)]
    return Reference(Varied(fits, 0, [], list(range(1, len(fits))), _SANDWICH_NUDGE), is_robust=True)


_known: WeakKeyDictionary[Solution, dict[bool, Reference]] = WeakKeyDictionary()
_building = threading.Lock()


def _reference(solution: Solution, with_effects: bool) -> Reference:
    details = solution.details
    if "residual_t" in details:
        df, factor = details["residual_t"]
        return Reference(fixed=_Fixed(df if df < NORMAL else np.inf, factor))
    if "sandwich" not in details and "linearised" not in details:
        return Reference()
    with _building:
        known = _known.setdefault(solution, {})
        if with_effects not in known:
            try:
                is_robust = "sandwich" in details
                found = _of_sandwich(solution) if is_robust else Reference(Variants(solution).find(with_effects))
            except (NotPositive, np.linalg.LinAlgError):  # signed weights may leave no working model nearby
                found = Reference()
            known[with_effects] = found
        return known[with_effects]


def reference_of_coefficients(solution: Solution) -> Reference:
    """Returns the reference distribution of combinations of the coefficients alone."""
    return _reference(solution, False)


def reference_of(solution: Solution, random: Collection[int] | None = None) -> Reference:
    """Returns the reference distribution of any combinations. It is worked out when it is first needed.

    For predictions, `random` gives the numbers of the random terms that they hold beside the fixed model.
    """
    if random is not None and not random and not solution.model.smooths:
        return reference_of_coefficients(solution)
    if random and "linearised" in solution.details and fields_cancel(solution, random):
        return Reference()
    return _reference(solution, True)
