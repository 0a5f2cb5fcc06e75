"""The distribution to which the error of any linear combination of coefficients and effects is referred.

It is a t that allows for the estimated variance parameters. docs/intervals.md gives the mathematics.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.inference import stored
from bigglmm.inference.linearised import is_large, shapes_of
from bigglmm.inference.robust_reference import RobustReference
from bigglmm.inference.student import MATCHED, NORMAL, Student, as_freedom, mixture_quantile, t_quantile
from bigglmm.inference.variants import Variants, Varied, fields_cancel
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.parameter_space import Estimate
from bigglmm.system.solution import Solution


def _averaged(squares: Floats, varied: Varied) -> tuple[Floats, Floats]:
    """Returns the variance of the normal that has the mixture's 95% interval, and the mixture's reciprocal df.

    `squares` holds each variant's mean squared errors. What averaging over each parameter adds to them is summed.
    """
    total, reciprocal = squares[varied.centre].copy(), np.zeros(squares.shape[1])
    for members, weights, tangent in varied.averages:
        quantile, scatter = mixture_quantile(squares[members], weights)
        if tangent is not None:
            # Away from the bound a mixture is too wide, as Behrens and Fisher's interval is beside Welch's.
            at_estimate, nudged = squares[list(tangent)]
            relative_slope = (nudged / at_estimate - 1) / varied.nudge
            df = as_freedom(relative_slope**2 / 2)
            quantile = np.minimum(quantile, np.sqrt(at_estimate) * t_quantile(df, MATCHED))
        total += (quantile / t_quantile(np.inf, MATCHED)) ** 2 - squares[varied.centre]
        reciprocal += scatter / (2 + scatter)  # the logarithm of a chi-square has about this variance
    return total, reciprocal


@dataclass(frozen=True, eq=False)
class Reference:
    """varied: the fit at other plausible values of its variance parameters, if any are in doubt.

    df, factor: without those, the degrees of freedom and the factor on the standard error of every combination.
    """

    varied: Varied | None = None
    df: float = np.inf
    factor: float = 1.0

    @property
    def variants(self) -> Sequence[Solution]:
        """The fits under which `student` needs the estimates and variances of the combinations."""
        return () if self.varied is None else self.varied.fits

    def student(self, estimate: Floats, variance: Floats, others: Sequence[Sequence[Floats] | Floats]) -> Student:
        """Returns the t of some combinations, from their estimates and variances under the fit and each variant."""
        scale, df = self.factor * np.sqrt(variance), np.full(np.shape(variance), self.df)
        if self.varied is None:
            return Student(scale, df)
        estimates, variances = np.array(others).transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            is_known = np.isfinite(variance + variances.sum(0) + estimates.sum(0)) & (variances.max(0) > 1e-250)
        rows = slice(None) if is_known.all() else np.flatnonzero(is_known)
        scale[rows], df[rows] = self._combine(self.varied, variance[rows], estimates[:, rows], variances[:, rows])
        return Student(scale, df)

    def _combine(self, varied: Varied, variance: Floats, estimates: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """Returns the scale and the degrees of freedom. The arrays have a row for each variant."""
        variances = np.maximum(variances, 1e-30 * variances.max(0))
        slopes = (variances[varied.nudged] - variances[varied.centre]) / varied.nudge
        # A method's own variance may exceed the working model's, by what the latter leaves out, or fall short of it.
        share = np.where((variance < variances[0]) & (variance > 0.01 * variances[0]), variance / variances[0], 1)
        squares = share * variances + np.maximum(variance - variances[0], 0) + (estimates - estimates[0]) ** 2
        total, reciprocal = _averaged(squares, varied)
        # No interval is narrower than its reported standard error implies, unless that error is at an unlikely shape:
        # it grows without bound as the estimate of a lambda or a rho happens to near 1.
        total = np.maximum(total, np.minimum(variance, squares[varied.centre]) if varied.has_shapes else variance)
        # Kackar and Harville's allowance for the estimate's own movement, and then Satterthwaite's t.
        total += (((estimates[varied.nudged] - estimates[varied.centre]) / varied.nudge) ** 2).sum(0)
        satterthwaite = ((share * slopes / np.maximum(total, squares[varied.centre])) ** 2).sum(0) / 2
        df = as_freedom(reciprocal + satterthwaite)
        return np.sqrt(total) * t_quantile(as_freedom(satterthwaite), MATCHED) / t_quantile(df, MATCHED), df


_known: WeakKeyDictionary[Solution, dict[bool, Reference]] = WeakKeyDictionary()
_building = threading.Lock()


def _reference(solution: Solution, with_effects: bool) -> Reference | RobustReference:
    uncertainty = solution.uncertainty
    if uncertainty.sandwich is not None:
        return RobustReference(solution)
    if uncertainty.residual_t is not None:
        df, factor = uncertainty.residual_t
        return Reference(df=df if df < NORMAL else np.inf, factor=factor)
    if uncertainty.linearised is None:
        return Reference()
    with _building:
        known = _known.setdefault(solution, {})
        if with_effects not in known:
            try:
                known[with_effects] = Reference(Variants(solution).find(with_effects))
            except (NotPositive, np.linalg.LinAlgError):  # signed weights may leave no working model nearby
                known[with_effects] = Reference()
        return known[with_effects]


def reference_of(solution: Solution, random: Collection[int] | None = None) -> Reference | RobustReference:
    """Returns the reference distribution of any combinations. It is worked out when it is first needed.

    For predictions, `random` gives the numbers of the random terms that they hold beside the fixed model.
    """
    if random and solution.uncertainty.linearised is not None and fields_cancel(solution, random):
        return Reference()
    return _reference(solution, random is None or bool(random) or bool(solution.model.smooths))


def student_of(solution: Solution, evaluate: Callable[[Solution], Sequence[Floats]], with_effects: bool) -> Student:
    """Returns the t of some combinations, given the function that finds their estimates and variances under a fit."""
    reference = _reference(solution, with_effects)
    estimate, variance = evaluate(solution)
    return reference.student(estimate, variance, [evaluate(variant) for variant in reference.variants])


def student_of_coefficients(solution: Solution) -> Student:
    """Returns the t of each reported coefficient."""
    if solution.uncertainty.coefficients_t is not None:
        return stored.of_coefficients(solution)
    if solution.uncertainty.sandwich is not None:
        return RobustReference(solution).of_coefficients()
    return student_of(solution, lambda fit: (fit.params, fit.bse**2), False)


def student_of_columns(
    solution: Solution, columns: Floats, variance: Floats, random: Collection[int] | None = None
) -> Student:
    """Returns the t of the combinations of x in the columns, whose reported variances are given.

    `random` is as in `reference_of`. It is ignored if the combinations hold no effects.
    """
    has_effects = columns[solution.model.is_random].any()
    reference = reference_of(solution, random) if has_effects else _reference(solution, False)
    if isinstance(reference, RobustReference):
        return reference.of_columns(columns, variance)
    others = [
        (fit.coef @ columns, np.einsum("ij,ij->j", columns, fit.covariance_times(columns)))
        for fit in reference.variants
    ]
    return reference.student(solution.coef @ columns, variance, others)


def variance_rows(solution: Solution) -> list[Estimate]:
    """Returns the rows of `Fit.variance`. A shape and its variance have the profile likelihood's limits."""
    rows = list(solution.variance)
    if solution.uncertainty.linearised is None or is_large(solution) or not shapes_of(solution.space).any():
        return rows
    reference = _reference(solution, False)
    if isinstance(reference, Reference) and reference.varied is not None:
        for i, (lower, upper) in reference.varied.limits.items():
            if rows[i]["se"] > 0:
                estimate = rows[i]["estimate"]
                rows[i] = {**rows[i], "lower": min(lower, estimate), "upper": max(upper, estimate)}
    return rows
