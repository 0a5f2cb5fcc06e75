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
from bigglmm.inference.intervals import with_limits
from bigglmm.inference.linearised import is_large, shapes_of
from bigglmm.inference.robust_reference import RobustReference
from bigglmm.inference.student import MATCHED_ALPHA, NORMAL, Student, df_from_reciprocal, mixture_quantile, t_quantile
from bigglmm.inference.variants import Variants, fields_cancel, find_variants
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.parameter_space import Estimate
from bigglmm.system.solution import Solution

_MIN_SHARE = 0.01  # of the working model's variance; a reported one that is smaller is of another quantity


@dataclass(frozen=True, eq=False)
class Reference:
    """The t of any combination under a fit without a sandwich.

    plausible: the fit at other plausible values of its variance parameters, if any are in doubt.
    df, factor: without those, the degrees of freedom and the factor on the standard error of every combination.
    """

    plausible: Variants | None = None
    df: float = np.inf
    factor: float = 1.0

    @property
    def variants(self) -> Sequence[Solution]:
        """The fits under which `student` needs the estimates and variances of the combinations."""
        return () if self.plausible is None else self.plausible.fits

    def student(self, estimate: Floats, variance: Floats, others: Sequence[Sequence[Floats] | Floats]) -> Student:
        """Return the t of some combinations, from their estimates and variances under the fit and each variant.

        `others` is (variants, 2, combinations), with the estimates and then the variances under each of `variants`.
        """
        scale = self.factor * np.sqrt(variance)
        df = np.full(np.shape(variance), self.df)
        if self.plausible is None:
            return Student(scale, df)
        estimates, variances = np.array(others).transpose(1, 0, 2)
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(variance + variances.sum(0) + estimates.sum(0))
            is_usable = is_finite & (variances.max(0) > 1e-250)
        usable = slice(None) if is_usable.all() else np.flatnonzero(is_usable)
        scale[usable], df[usable] = _t_over_variants(
            self.plausible, variance[usable], estimates[:, usable], variances[:, usable]
        )
        return Student(scale, df)


def _t_over_variants(variants: Variants, reported: Floats, estimates: Floats, variances: Floats) -> Student:
    """Return the t of combinations with these reported variances. The other arrays are (variants, combinations)."""
    centre = variants.centre
    variances = np.maximum(variances, 1e-30 * variances.max(0))

    # The estimator's variance may exceed the working model's, by what the latter leaves out, or fall short of it.
    # Variant 0 is the working model at the fit's estimates.
    working = variances[0]
    excess = np.maximum(reported - working, 0)
    share = np.where((reported < working) & (reported > _MIN_SHARE * working), reported / working, 1)
    mse = share * variances + excess + (estimates - estimates[0]) ** 2

    # The mean squared errors are averaged over the parameters that have nodes, and kept above a floor.
    total, reciprocal_df = _average_over_parameters(variants, mse)
    floor = np.minimum(reported, mse[centre]) if variants.is_floor_at_centre else reported
    total = np.maximum(total, floor)

    # Kackar and Harville's allowance for the estimate's movement with the variances, and then Satterthwaite's t.
    estimate_slopes = (estimates[variants.stepped] - estimates[centre]) / variants.step
    variance_slopes = (variances[variants.stepped] - variances[centre]) / variants.step
    total += (estimate_slopes**2).sum(0)
    satterthwaite = ((share * variance_slopes / np.maximum(total, mse[centre])) ** 2).sum(0) / 2
    half_width = np.sqrt(total) * t_quantile(df_from_reciprocal(satterthwaite), MATCHED_ALPHA)

    # The t has the degrees of freedom that both sources of doubt leave, and the scale that keeps this half width.
    df = df_from_reciprocal(reciprocal_df + satterthwaite)
    return Student(half_width / t_quantile(df, MATCHED_ALPHA), df)


def _average_over_parameters(variants: Variants, mse: Floats) -> tuple[Floats, Floats]:
    """Return the variance of the normal that has the mixture's 95% interval, and the mixture's reciprocal df.

    `mse` holds each variant's mean squared errors. What averaging over each parameter adds to them is summed.
    """
    z = t_quantile(np.inf, MATCHED_ALPHA)
    total = mse[variants.centre].copy()
    reciprocal_df = np.zeros(mse.shape[1])
    for average in variants.averages:
        half_width, scatter = mixture_quantile(mse[average.members], average.weights)
        if average.tangent is not None:
            # Away from the bound a mixture is too wide, as Behrens and Fisher's interval is beside Welch's.
            at_estimate, at_step = mse[list(average.tangent)]
            relative_slope = (at_step / at_estimate - 1) / variants.step
            df = df_from_reciprocal(relative_slope**2 / 2)
            half_width = np.minimum(half_width, np.sqrt(at_estimate) * t_quantile(df, MATCHED_ALPHA))
        total += (half_width / z) ** 2 - mse[variants.centre]
        reciprocal_df += scatter / (2 + scatter)  # the logarithm of a chi-square has about this variance
    return total, reciprocal_df


# For each fit, by whether the combinations hold effects. Threads that predict at once must not each build one.
_REFERENCES: WeakKeyDictionary[Solution, dict[bool, Reference]] = WeakKeyDictionary()
_BUILDING = threading.Lock()


def _reference(solution: Solution, *, with_effects: bool) -> Reference | RobustReference:
    """Return the reference distribution of combinations with or without random effects, building it on first use."""
    uncertainty = solution.uncertainty
    if uncertainty.sandwich is not None:
        return RobustReference(solution)
    if uncertainty.residual_t is not None:
        df, factor = uncertainty.residual_t
        return Reference(df=df if df < NORMAL else np.inf, factor=factor)
    if uncertainty.linearised is None:
        return Reference()
    with _BUILDING:
        references = _REFERENCES.setdefault(solution, {})
        if with_effects not in references:
            try:
                references[with_effects] = Reference(find_variants(solution, with_effects=with_effects))
            except (NotPositive, np.linalg.LinAlgError):  # signed weights may leave no working model nearby
                references[with_effects] = Reference()
        return references[with_effects]


def reference_of(solution: Solution, random: Collection[int] | None = None) -> Reference | RobustReference:
    """Return the reference distribution of any combinations.

    For predictions, `random` gives the numbers of the random terms that they hold beside the fixed model.
    """
    if random and solution.uncertainty.linearised is not None and fields_cancel(solution, random):
        return Reference()
    return _reference(solution, with_effects=random is None or bool(random) or bool(solution.model.smooths))


def student_of(solution: Solution, evaluate: Callable[[Solution], Sequence[Floats]], with_effects: bool) -> Student:
    """Return the t of some combinations, given the function that finds their estimates and variances under a fit."""
    reference = _reference(solution, with_effects=with_effects)
    estimate, variance = evaluate(solution)
    return reference.student(estimate, variance, [evaluate(variant) for variant in reference.variants])


def student_of_coefficients(solution: Solution) -> Student:
    """Return the t of each reported coefficient."""
    if solution.uncertainty.coefficients_t is not None:
        return stored.of_coefficients(solution)
    if solution.uncertainty.sandwich is not None:
        return RobustReference(solution).of_coefficients()
    return student_of(solution, lambda fit: (fit.params, fit.bse**2), with_effects=False)


def student_of_columns(
    solution: Solution, columns: Floats, variance: Floats, random: Collection[int] | None = None
) -> Student:
    """Return the t of the combinations of coef in the columns, whose reported variances are given.

    For predictions, `random` gives the numbers of the random terms that they include. It is ignored if the combinations
    include no effects.
    """
    has_effects = columns[solution.model.is_random].any()
    reference = reference_of(solution, random) if has_effects else _reference(solution, with_effects=False)
    if isinstance(reference, RobustReference):
        return reference.of_columns(columns, variance)
    others = []
    for variant in reference.variants:
        variances = np.einsum("ij,ij->j", columns, variant.covariance_times(columns))
        others.append((variant.coef @ columns, variances))
    return reference.student(solution.coef @ columns, variance, others)


def variance_rows(solution: Solution) -> list[Estimate]:
    """Return the rows of `Fit.variance`. A shape and its variance have the profile likelihood's limits."""
    rows = list(solution.variance)
    if solution.uncertainty.linearised is None or is_large(solution) or not shapes_of(solution.space).any():
        return rows
    reference = _reference(solution, with_effects=False)
    if isinstance(reference, Reference) and reference.plausible is not None:
        for i, (lower, upper) in reference.plausible.limits.items():
            if rows[i]["se"] > 0:
                rows[i] = with_limits(rows[i], lower, upper)
    return rows
