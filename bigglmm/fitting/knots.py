"""The k of a smooth that was given none: it doubles until the answer stops moving.

A curve gets a trial at twice its k if its curvature at some knot rests mostly on the data and not on the penalty, or if
the residuals still follow it. Both show in the fit itself, so a model with enough knots is fitted once.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.covariance import Smooth
from bigglmm.covariance.prior import SpectralPrior
from bigglmm.design.smooths import Learned, max_knots, size_of
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.accuracy import MATTERS
from bigglmm.families.parameters import Z95
from bigglmm.findings.terms import BasisSizeUnsettled, TooFewKnots, spell_sizes
from bigglmm.fitting.choices import choose
from bigglmm.fitting.moves import largest_move_outside_smooths
from bigglmm.fitting.refits import MakeProblem, RereadableRows, Solve, change_basis
from bigglmm.inference.curves import FittedCurve, curves
from bigglmm.limits import MAX_BASIS, MAX_MARGIN
from bigglmm.system.solution import Solution

MAX_SPLINES = 2500
"""The B-splines of all smooths together, beyond which none grows. Their algebra is dense."""
_DATA_SHARE = 0.6  # the data's share in the curvature at a knot, from which finer knots may matter
_STRAIGHT_EDF = 0.1  # beyond a curve's line; below it the prior is so tight that such a share is rounding error
_CROWDED_SHARE = 0.5  # of the rows, in one of a P-spline's equal intervals
_OVERDISPERSED = 1.1  # the dispersion from which rows count as varying more than their family allows

Sizes = dict[str, list[int]]
"""The k of each margin, by the name of the smooth."""
Obstacles = dict[str, str]
"""The reason why a smooth that needs a larger k cannot have it, by its name."""


def grow(solution: Solution, rows: RereadableRows, make_problem: MakeProblem, solve: Solve) -> Solution:
    """Return the fit at the smallest sizes beyond which neither a curve nor another estimate moves."""
    accepted = solution  # the last fit that moved the answer
    largest = solution  # the last fit that was tried
    # How far each smooth's last doubling moved the answer, in standard errors. It is infinite before the first.
    moves = {smooth.name: np.inf for smooth in solution.model.smooths.values() if smooth.term.grows}
    obstacles: Obstacles = {}
    while largest.converged:
        sizes, obstacles = _next_sizes(largest, moves)
        if not sizes:
            break
        trial = _fit_with(sizes, rows, make_problem, solve, start=largest)
        if isinstance(trial, str):
            obstacles |= dict.fromkeys(sizes, trial)
            break
        largest = trial
        moves |= {name: _largest_move(accepted, largest, name) for name in sizes}
        if max(moves[name] for name in sizes) > MATTERS:
            accepted = largest
    return _with_findings(accepted, largest, moves, obstacles)


def _fit_with(
    sizes: Sizes, rows: RereadableRows, make_problem: MakeProblem, solve: Solve, start: Solution
) -> Solution | str:
    """Return the fit at larger sizes, or the reason why these data have none.

    A lack of memory is refused instead, as the answer must not depend on the machine.
    """
    roles = choose(start.model.design.roles, {name: {"k": k} for name, k in sizes.items()})
    try:
        dataset = rows.dataset(roles)
    except BigGLMMError as error:
        return _as_obstacle(error)
    description = ", ".join(f"k={spell_sizes(k)} for {name}" for name, k in sizes.items())
    try:
        problem = make_problem(dataset)
    except BigGLMMError as error:
        raise BigGLMMError(f"The fit must try {description}, unless you give k= yourself. {error}") from None
    problem.rows.executor.progress.say(f"Trying {description}")
    try:
        solution = solve(problem, start)
    except BigGLMMError as error:
        return _as_obstacle(error)
    return solution if solution.converged else "the fit with a larger k did not converge"


def _as_obstacle(refusal: BigGLMMError) -> str:
    return f"a larger k was refused ({str(refusal).rstrip('.')})"


def _next_sizes(solution: Solution, moves: dict[str, float]) -> tuple[Sizes, Obstacles]:
    """Return the sizes to try next, and the obstacles of the smooths that need more but cannot have it.

    `moves` has the last move of each smooth that may grow. The smallest smooths are served first.
    """
    sizes: Sizes = {}
    obstacles: Obstacles = {}
    smooths = solution.model.smooths
    n_spare_splines = MAX_SPLINES - sum(smooth.size for smooth in smooths.values())
    growing = [index for index, smooth in smooths.items() if smooth.name in moves]
    for index in sorted(growing, key=lambda index: (smooths[index].size, smooths[index].name)):
        smooth = smooths[index]
        margins = _margins(solution, smooth)
        limit = MAX_BASIS if len(margins) == 1 else MAX_MARGIN
        k = np.array([size_of(margin) for margin in margins])
        doubled_k = np.array([_doubled_k(margin, limit) for margin in margins])
        is_moving = moves[smooth.name] > MATTERS
        needs_more = _margins_needing_knots(solution, index, is_moving=is_moving, can_grow=doubled_k > k)
        next_k = np.where(needs_more, doubled_k, k)
        n_added = _n_added_splines(smooth, next_k - k)
        has_more_values = np.array([_max_knots(margin) > limit for margin in margins])
        if n_added > max(n_spare_splines, 0):
            obstacles[smooth.name] = f"twice as many would take the smooths past {MAX_SPLINES:,} coefficients"
        elif n_added:
            sizes[smooth.name] = next_k.tolist()
            n_spare_splines -= n_added
        elif (needs_more & has_more_values).any():
            obstacles[smooth.name] = "that is the limit"
    return sizes, obstacles


def _margins(solution: Solution, smooth: Smooth) -> list[Learned]:
    """Return what was learned from the rows about each margin of a smooth, such as its knots."""
    return [solution.model.design.states[margin].learned for margin in smooth.term.margins]


def _max_knots(margin: Learned) -> int:
    """Return the largest k that the distinct values of a margin's covariate allow."""
    return max_knots(margin["bs"], margin["distinct"])


def _doubled_k(margin: Learned, limit: int) -> int:
    """Return a margin's next k, which is the same if it has reached the limit or its distinct values."""
    k = size_of(margin)
    largest_k = min(limit, _max_knots(margin))
    return largest_k if 3 * k > largest_k else 2 * k  # a short last step would show no move, whatever is missing


def _n_added_splines(smooth: Smooth, added_k: Ints) -> int:
    """Return how many B-splines all the curves of a smooth gain, if each margin's k grows by so many."""
    margin_sizes = np.array([spline.size for spline in smooth.splines]) + added_k
    added_per_curve = int(np.prod(margin_sizes)) - smooth.length
    return added_per_curve * len(smooth.block_of_level)


def _margins_needing_knots(solution: Solution, index: int, *, is_moving: bool, can_grow: Bools) -> Bools:
    """Tell which margins may need more knots, for the smooth at this index among the model's structures.

    Waves too fine for k and for twice k move nothing, so residuals that follow a curve keep it growing. They do not
    say along which margin, so all grow unless the curvature points to one.
    """
    smooth = solution.model.smooths[index]
    residuals_follow = _residuals_follow(solution, smooth.name)
    if not (residuals_follow or is_moving):
        return np.zeros_like(can_grow)
    is_set_by_data = np.array(curvature_shares(solution, index)) > _DATA_SHARE
    if (residuals_follow or _is_crowded(solution, smooth)) and not (is_set_by_data & can_grow).any():
        return np.ones_like(can_grow)
    return is_set_by_data


def _residuals_follow(solution: Solution, name: str) -> bool:
    """Tell whether the check of the basis dimension found a pattern in the residuals along this smooth."""
    return any(isinstance(note, TooFewKnots) and note.term == name for note in solution.notes)


def _is_crowded(solution: Solution, smooth: Smooth) -> bool:
    """Tell whether most rows of a P-spline lie in one interval, where no knot shows how the curve bends."""
    fullest_by_margin = solution.model.design.states[smooth.term.basis].learned["fullest"]
    return smooth.splines[0].bs == "ps" and fullest_by_margin[0] > _CROWDED_SHARE


def curvature_shares(solution: Solution, index: int) -> list[float]:
    """Return, for each margin of a smooth, the largest share that the data have in its curvature at any knot.

    At one knot, that share is one less the ratio of the second derivative's posterior and prior variances. Where it is
    large, the data could also tell what lies between the knots. It is local, as the long intervals of a skewed
    covariate fail first.
    """
    smooth = solution.model.smooths[index]
    prior = solution.factored.priors.each[index]
    assert isinstance(prior, SpectralPrior)
    fitted_curves = [curve for curve in curves(solution) if curve.smooth is smooth]
    variances_by_curve = prior.variances.reshape(len(fitted_curves), -1)
    shares = [0.0] * len(smooth.splines)
    for curve, component_variances in zip(fitted_curves, variances_by_curve, strict=True):
        n_unpenalised = curve.max_edf - smooth.rank
        if curve.edf - n_unpenalised < _STRAIGHT_EDF:
            continue
        for margin in range(len(shares)):
            to_curvature = _second_derivatives(smooth, margin)
            prior_variance = (to_curvature @ smooth.basis) ** 2 @ component_variances
            posterior_variance = np.einsum("ij,ij->i", to_curvature @ curve.covariance, to_curvature)
            shares[margin] = max(shares[margin], float((1 - posterior_variance / prior_variance).max()))
    return shares


def _second_derivatives(smooth: Smooth, margin: int) -> Floats:
    """Return the matrix that takes a curve's B-spline coefficients to its second derivatives at a margin's inner knots.

    For a surface they are those of its mean, and of its slope, across the other margin. A pure interaction has no mean.
    """
    factors = []
    for axis, spline in enumerate(smooth.splines):
        if axis == margin:
            factors.append(spline.dense(spline.knots[1:-1], 2))
        else:
            across = np.linspace(-1, 1, len(spline.knots))
            mean_and_slope = np.array([np.ones_like(across), across])
            contrasts = mean_and_slope[1:] if smooth.term.is_pure_interaction else mean_and_slope
            factors.append(contrasts @ spline.dense(spline.knots))
    return np.asarray(factors[0] if len(factors) == 1 else np.kron(*factors), float)


def _largest_move(before: Solution, after: Solution, name: str) -> float:
    """Return the largest move, in standard errors, of a smooth's curves or of an estimate outside the smooths."""
    is_overdispersed = not after.model.family.has_dispersion and after.dispersion > _OVERDISPERSED
    overdispersion = after.dispersion if is_overdispersed else 1.0
    curve_moves = [
        _curve_move(old, new, overdispersion)
        for old, new in zip(curves(before), curves(after), strict=True)
        if old.smooth.name == name
    ]
    other_move = largest_move_outside_smooths(before, after) / math.sqrt(overdispersion)
    return max(other_move, *curve_moves)


def _curve_move(before: FittedCurve, after: FittedCurve, overdispersion: float) -> float:
    """Return how far a curve or its band has moved, in its standard errors, as a root mean square over its rows.

    Where the rows vary more than their family allows, more knots chase that noise. Its part of the move is left out.
    """
    # With the information, these give weighted sums over the rows: of the curve's variance, and of its squared change.
    old_variance = float(np.vdot(before.information, before.covariance))
    variance = float(np.vdot(after.information, after.covariance))
    if not variance > 0:  # the level has no rows that inform
        return 0.0
    change = after.coefficients - change_basis(before.coefficients, before.smooth, after.smooth)
    squared_change = float(change @ after.information @ change)
    # Noise alone gives a chi-squared on the added degrees of freedom, taken here at two standard deviations high.
    added_edf = max(after.edf - before.edf, 0)
    excess_noise = (overdispersion - 1) * (added_edf + 2 * math.sqrt(2 * added_edf))
    move = math.sqrt(max(squared_change - excess_noise, 0) / (overdispersion * variance))
    if overdispersion != 1:
        return move
    move_of_band = Z95 * abs(1 - math.sqrt(max(old_variance, 0) / variance))
    return max(move, move_of_band)


def _with_findings(accepted: Solution, largest: Solution, moves: dict[str, float], obstacles: Obstacles) -> Solution:
    """Return the accepted fit with a warning for each smooth that needed a larger k and could not have it.

    The advice to raise k is dropped for the smooths that were free to grow, as it has been followed.
    """
    if not accepted.converged:
        return accepted
    notes = [note for note in accepted.notes if not (isinstance(note, TooFewKnots) and note.term in moves)]
    for smooth in largest.model.smooths.values():
        name = smooth.name
        if name not in obstacles:
            continue
        move = moves[name] if MATTERS < moves[name] < np.inf else None
        sizes = tuple(size_of(margin) for margin in _margins(largest, smooth))
        notes.insert(0, BasisSizeUnsettled(name, sizes, obstacles[name], move, _residuals_follow(largest, name)))
    return replace(accepted, notes=notes)
