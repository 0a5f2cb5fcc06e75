"""Each curve of a smooth, with its penalised part and its unpenalised lines joined again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.covariance import Smooth
from bigglmm.covariance.prior import SpectralPrior
from bigglmm.design.parts import SmoothDesign
from bigglmm.system.blocks import solve
from bigglmm.system.solution import Solution

_CUBIC_SUPPORT = 4  # the B-splines that are not 0 in one interval


class FittedCurve(NamedTuple):
    """One fitted curve or surface, over its q B-splines. F is (M'WM + S)^-1 M'WM, where S is the penalty.

    coefficients, (q,), and covariance, (q, q): those of the B-splines.
    information, (q, q): the rows' information on them, without the penalty.
    edf: the curve's share of tr(F). df: its share of tr(2 F - F F), which allows for its bias.
    max_edf: the edf that it would have without a penalty.
    smoothing_covariance, (q, q): what estimating the smoothness adds to the coefficients' mean squared error.
    covariance_changes, (directions, q, q): how their covariance changes over a standard error of the smoothness, in
        each independent direction. This and the last serve the bands of tabulated t's; see `stored`.
    positions, (n,), and weights, (n, q): the coefficients are `coef[positions] @ weights`.
    """

    name: str
    smooth: Smooth
    coefficients: Floats
    covariance: Floats
    information: Floats
    edf: float
    df: float
    max_edf: int
    smoothing_covariance: Floats
    covariance_changes: Floats
    positions: Ints
    weights: Floats

    @property
    def ranges(self) -> Floats:
        """For each margin, the ends of the intervals in which this curve has rows, as (margins, 2)."""
        splines = self.smooth.splines
        has_rows = (self.information.diagonal() > 0).reshape([spline.size for spline in splines])
        ranges = []
        for j, spline in enumerate(splines):
            other_margins = tuple(axis for axis in range(has_rows.ndim) if axis != j)
            used = np.flatnonzero(has_rows.any(other_margins))
            if spline.bs == "cc" or len(used) < _CUBIC_SUPPORT:
                ranges.append(spline.knots[[0, -1]])
            else:
                # Interval i has the B-splines i to i + 3, and ends at knot i + 1.
                first = min(used[0], spline.intervals - 1)
                last = max(used[-1] - 2, 1)
                ranges.append(spline.knots[[first, last]])
        return np.array(ranges)


class _SmoothnessChanges(NamedTuple):
    """What a standard error of a smooth's parameters changes, in each independent direction.

    basis, (effects, components): the components in which the smooth's prior is diagonal.
    variances, (directions, components): the changes of those components' variances.
    coef, (length of coef, directions): the changes of all the effects and coefficients.
    """

    basis: Floats
    variances: Floats
    coef: Floats


_CURVES: WeakKeyDictionary[Solution, list[FittedCurve]] = WeakKeyDictionary()


def curves(solution: Solution) -> list[FittedCurve]:
    """Return the curves of all of a fit's smooths, in order. They are worked out once for each fit."""
    if solution not in _CURVES:
        model = solution.model
        fitted: list[FittedCurve] = []
        for design, (k, smooth) in zip(model.design.parts.smooths, model.smooths.items(), strict=True):
            fitted += _curves_of_smooth(solution, design, smooth, k)
        _CURVES[solution] = fitted
    return _CURVES[solution]


def _smoothness_changes(solution: Solution, k: int) -> _SmoothnessChanges:
    """Return the changes, to first order, that the uncertainty of the parameters of structure k makes."""
    prior = solution.factored.priors.each[k]
    assert isinstance(prior, SpectralPrior)
    span = solution.model.spans[k]
    part = solution.space.slices[k]

    # The directions are the principal axes of the parameters' covariance, each one standard error long.
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(solution.uncertainty.cov_theta[part, part]))
    variances = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T @ prior.slopes

    # Each component would grow in proportion to its variance, were it not for the data.
    components = np.linalg.lstsq(prior.basis, solution.coef[span])[0]
    growth = np.zeros((len(solution.coef), len(eigenvalues)))
    growth[span] = prior.basis @ (variances * components / prior.variances).T
    coef = growth - solve(solution.factored.joint, solution.gram.times(growth))
    return _SmoothnessChanges(prior.basis, variances, coef)


def _curves_of_smooth(solution: Solution, design: SmoothDesign, smooth: Smooth, k: int) -> Iterator[FittedCurve]:
    """Yield the curves of the smooth that is structure k: one, or one for each level of `by`."""
    model = solution.model
    joint = solution.factored.joint
    gram = solution.gram
    span = model.spans[k]
    changes = _smoothness_changes(solution, k)
    for level, name in enumerate(smooth.curves):
        # `to_splines`, (length of coef, B-splines), takes coef to this curve's coefficients; as yet without its lines.
        # F has the curve's columns of the matrix whose trace is the edf.
        penalised = slice(span.start + level * smooth.length, span.start + (level + 1) * smooth.length)
        to_splines = np.eye(len(solution.coef), smooth.length, -penalised.start)
        information = gram.times(to_splines)
        F = solve(joint, information)
        trace = F[penalised].trace()
        trace_of_square = solve(joint, gram.times(F))[penalised].trace()

        # The lines are fixed columns, of which some may have been dropped as aliased.
        line_positions = model.positions[[model.design.parts.terms[line][level] for line in design.lines]]
        is_kept = line_positions >= 0
        n_lines = int(is_kept.sum())
        to_splines[line_positions[is_kept]] = smooth.lines.T[: len(line_positions)][is_kept]

        # The uncertainty of the smoothness moves the coefficients, and changes their covariance.
        moves = to_splines.T @ changes.coef
        by_component = changes.basis.T @ (to_splines - gram.times(solve(joint, to_splines)))[span]
        covariance_changes = [by_component.T @ (change[:, None] * by_component) for change in changes.variances]
        positions = np.flatnonzero(to_splines.any(1))
        yield FittedCurve(
            name=name,
            smooth=smooth,
            coefficients=solution.coef @ to_splines,
            covariance=to_splines.T @ solution.posterior.times(to_splines),
            information=information[penalised],
            edf=float(n_lines + trace),
            df=float(n_lines + 2 * trace - trace_of_square),
            max_edf=n_lines + smooth.rank,
            # Twice: once for the curve's variation, and once as its covariance is too small on average at an
            # estimate (Kackar and Harville, 1984; Prasad and Rao, 1990).
            smoothing_covariance=2 * moves @ moves.T,
            covariance_changes=np.array(covariance_changes),
            positions=positions,
            weights=to_splines[positions],
        )
