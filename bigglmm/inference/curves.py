"""Each curve of a smooth, with its penalised part and its lines joined again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.covariance import Smooth
from bigglmm.covariance.prior import SpectralPrior
from bigglmm.design.parts import SmoothDesign
from bigglmm.system.solution import Solution
from bigglmm.system.system import solve


class Fitted(NamedTuple):
    """coefficients: of its B-splines, with their covariance, and the rows' own information on them.
    edf: its share of tr(F), where F = (M'WM + S)^-1 M'WM. df: of tr(2 F - F F), which allows for its bias.
    most: its edf without a penalty. unsure: what its smoothness, being estimated, adds to their mean squared error.
    shifts: the changes of their covariance over a standard error of the smoothness, in each independent direction.
    The last two give the band of a fit of format version 3. positions, weights: the coefficients are x at those
    positions, times those weights.
    """

    name: str
    smooth: Smooth
    coefficients: Floats
    covariance: Floats
    information: Floats
    edf: float
    df: float
    most: int
    unsure: Floats
    shifts: Floats
    positions: Ints
    weights: Floats

    @property
    def ranges(self) -> Floats:
        """Of each margin: from the first to the last of the intervals in which this curve has rows."""
        splines, found = self.smooth.splines, []
        used = (self.information.diagonal() > 0).reshape([spline.size for spline in splines])
        for j, spline in enumerate(splines):
            at = np.flatnonzero(used.any(tuple(set(range(used.ndim)) - {j})))
            whole = spline.bs == "cc" or len(at) < 4
            found.append(spline.knots[[0, -1] if whole else [min(at[0], spline.intervals - 1), max(at[-1] - 2, 1)]])
        return np.array(found)


_known: WeakKeyDictionary[Solution, list[Fitted]] = WeakKeyDictionary()


def _changes(solution: Solution, k: int) -> tuple[SpectralPrior, Floats, Floats]:
    """Over a standard error of smooth k's parameters, in each independent direction: of its variances, and of x."""
    prior, span, at = solution.factored.priors.each[k], solution.model.spans[k], solution.space.slices[k]
    assert isinstance(prior, SpectralPrior)
    values, vectors = np.linalg.eigh(np.nan_to_num(solution.uncertainty.cov_theta[at, at]))
    changes = (vectors * np.sqrt(values.clip(0))).T @ prior.slopes
    components, directions = (
        np.linalg.lstsq(prior.basis, solution.coef[span])[0],
        np.zeros((len(solution.coef), len(values))),
    )
    directions[span] = prior.basis @ (changes * components / prior.variances).T
    return prior, changes, directions - solve(solution.factored.joint, solution.gram.times(directions))


def _curves(solution: Solution, design: SmoothDesign, smooth: Smooth, k: int) -> Iterator[Fitted]:
    model, joint, gram = solution.model, solution.factored.joint, solution.gram
    first, (prior, changes, moves) = model.spans[k].start, _changes(solution, k)
    for level, name in enumerate(smooth.curves):
        own = slice(first + level * smooth.length, first + (level + 1) * smooth.length)
        whole = np.eye(len(solution.coef), smooth.length, -own.start)
        image = gram.times(whole)
        F = solve(joint, image)
        edf, squares = F[own].trace(), solve(joint, gram.times(F))[own].trace()
        at = model.positions[[model.design.parts.terms[line][level] for line in design.lines]]
        whole[at[at >= 0]], lines = smooth.lines.T[: len(at)][at >= 0], int((at >= 0).sum())
        covariance = whole.T @ solution.posterior.times(whole)
        counts = float(lines + edf), float(lines + 2 * edf - squares), lines + smooth.rank
        # Twice: once for the curve's own variation, and once as its covariance is too small on average at an estimate
        # (Kackar and Harville, 1984; Prasad and Rao, 1990).
        unsure = 2 * (moved := whole.T @ moves) @ moved.T
        left = prior.basis.T @ (whole - gram.times(solve(joint, whole)))[model.spans[k]]
        shifts = np.array([left.T @ (own[:, None] * left) for own in changes])
        used = np.flatnonzero(whole.any(1))
        yield Fitted(
            name, smooth, solution.coef @ whole, covariance, image[own], *counts, unsure, shifts, used, whole[used]
        )


def curves(solution: Solution) -> list[Fitted]:
    if solution not in _known:
        model = solution.model
        pairs = zip(model.design.parts.smooths, model.smooths.items(), strict=True)
        found = [own for design, (k, smooth) in pairs for own in _curves(solution, design, smooth, k)]
        _known[solution] = found
    return _known[solution]
