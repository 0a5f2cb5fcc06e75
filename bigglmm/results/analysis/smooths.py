"""What is reported of each smooth: its degrees of freedom, its test, and its curve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples, one_name, suggest
from bigglmm.formula.nodes import columns_of
from bigglmm.formula.splines import tensor
from bigglmm.inference import stored
from bigglmm.inference.curves import Fitted, curves
from bigglmm.inference.reference import student_of
from bigglmm.inference.student import Student
from bigglmm.system.parameter_space import same_term
from bigglmm.system.solution import Solution

COLUMNS = ("smooth", "edf", "df", "statistic", "pvalue")
_NODES = 48


def _tail(statistic: float, ones: int, pair: Sequence[float], residual: float) -> float:
    """The chance that so many chi-squares and a weighted pair, over a dispersion's estimate, exceed the statistic.

    That sum is one chi-square of them all, times a weight that depends only on the direction of their normals.
    """
    from scipy.special import chdtrc, fdtrc, roots_jacobi

    share = np.sin(np.pi * (np.arange(_NODES) + 0.5) / (2 * _NODES)) ** 2
    weight, chances = (pair[0] + (pair[1] - pair[0]) * share)[:, None], np.ones(1)
    if ones:
        nodes, chances = roots_jacobi(_NODES, ones / 2 - 1, 0)
        weight = 1 + (weight - 1) * (nodes + 1) / 2
    n, ratio = ones + 2, statistic / weight
    tails = chdtrc(n, ratio) if np.isinf(residual) else fdtrc(n, residual, ratio / n)
    return float(tails.mean(0) @ chances / chances.sum())


def wald(values: Floats, covariance: Floats, rank: float, residual: float) -> tuple[float, float]:
    """Wood's (2013) test that some values are 0, on their covariance's leading components up to a fractional rank."""
    from scipy.special import chdtrc, fdtrc

    variances, vectors = np.linalg.eigh(covariance)
    usable = int((variances > variances[-1] * 1e-14).sum())
    z = (values @ vectors)[::-1][:usable] / np.sqrt(variances[::-1][:usable])
    k, part = divmod(min(max(rank, 1), usable), 1)
    if (k := int(k)) == usable or part < 1e-6:
        total = float(z[:k] @ z[:k])
        return total, float(chdtrc(k, total) if np.isinf(residual) else fdtrc(k, residual, total / k))
    plain, mixed = z[:k] @ z[:k] + part * z[k] ** 2, np.sqrt(2 * part * (1 - part)) * z[k - 1] * z[k]
    pair = (1 + part + np.array([1, -1]) * np.sqrt(1 - part**2)) / 2
    # The components' signs are arbitrary, so the two statistics that they allow are averaged.
    return float(plain), sum(_tail(plain + sign * mixed, k - 1, pair, residual) for sign in (1, -1)) / 2


def residual_freedom(solution: Solution) -> float:
    """Infinite if the dispersion is known."""
    estimated = solution.model.family.has_dispersion and not solution.setup.is_fixed[solution.space.n_covariance]
    return max(solution.residuals.df, 1) if estimated else np.inf


def _test(solution: Solution, curve: Fitted) -> tuple[float, float]:
    """Of the curve's values at the rows, weighted as the fit weighs them."""
    weights, vectors = np.linalg.eigh(curve.information)
    root = (vectors * np.sqrt(weights.clip(0))).T
    covariance = root @ curve.covariance @ root.T
    if not (np.isfinite(covariance).all() and covariance.any()):
        return np.nan, np.nan
    return wald(root @ curve.coefficients, covariance, curve.df, residual_freedom(solution))


def tests(solution: Solution) -> dict[str, list[Any]]:
    """By column. df: the rank of the test."""
    rows = [(own.name, own.edf, own.df, *_test(solution, own)) for own in curves(solution)]
    return {name: [row[j] for row in rows] for j, name in enumerate(COLUMNS)}


def find(solution: Solution, name: str | None) -> list[Fitted]:
    """The curves of one smooth, by its name or its covariate; or one of them, by its name in `edf`."""
    name = None if name is None else one_name("name", name)
    found = curves(solution)
    if not found:
        raise BigGLMMError("The model has no smooth. Add one, as s(x).")

    def spellings(own: Fitted) -> Iterator[list[str]]:
        term = own.smooth.term
        covariates = [margin.arguments[0].text for margin in term.margins]
        yield [own.name, term.name]
        yield [", ".join(covariates), term.name.removesuffix(f":{term.by.name}" if term.by else "")]
        yield [", ".join(columns_of(*term.margins))]

    names, chosen = [own.name for own in found], found
    for rank in range(3 if name is not None else 0):
        if chosen := [own for own in found if any(same_term(s, str(name)) for s in [*spellings(own)][rank])]:
            break
    if len({own.smooth.name for own in chosen}) != 1:
        problem = "The model has several smooths" if name is None else f"{name!r} names no single smooth"
        raise BigGLMMError(f"{problem}.{suggest(str(name), names) * (not chosen)} Name one of {examples(names, 10)}.")
    return chosen


class Values(NamedTuple):
    """axes: for each covariate, its values. estimate, reach: over their grid; the latter is half the band's width."""

    axes: list[Floats]
    estimate: Floats
    reach: Floats


def _band(solution: Solution, curve: Fitted, rows: Floats) -> Student:
    """Returns the t of a curve at some points, whose B-splines are the columns of `rows`."""
    if solution.uncertainty.linearised is None:
        return stored.of_curve(curve, rows)
    columns = np.zeros((len(solution.coef), len(rows)))
    columns[curve.positions] = curve.weights

    def curve_under(fit: Solution) -> tuple[Floats, Floats]:
        covariance = columns.T @ fit.posterior.times(columns)
        return fit.coef @ columns @ rows, np.maximum(np.einsum("ai,ai->i", rows, covariance @ rows), 0)

    return student_of(solution, curve_under, True)


def values(solution: Solution, curve: Fitted, points: int, alpha: float = 0.05) -> Values:
    """Returns a curve over its range, with its band. A curve that multiplies a number is given where that is 1."""
    smooth, states = curve.smooth, solution.model.design.states
    axes = [np.linspace(low, high, points) for low, high in curve.ranges]
    grid = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    rows = tensor([spline.dense(x).T for spline, x in zip(smooth.splines, grid, strict=True)])
    estimate, reach = curve.coefficients @ rows, _band(solution, curve, rows).reach(alpha)
    axes = [axis + states[margin].learned["centre"] for axis, margin in zip(axes, smooth.term.margins, strict=True)]
    shape = [points] * len(axes)
    return Values(axes, estimate.reshape(shape), reach.reshape(shape))
