"""The k of a smooth that was given none: it doubles until the answer stops moving.

A curve gets a trial at twice its k if its bend at some knot rests mostly on the data and not on the penalty, or if the
residuals still follow it. Both show in the fit itself, so a model with enough knots is fitted once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Smooth
from bigglmm.covariance.prior import SpectralPrior
from bigglmm.design.scan import Dataset
from bigglmm.design.smooths import Learned, most_knots, size_of
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.accuracy import MATTERS
from bigglmm.families.parameters import Z95
from bigglmm.findings.terms import BasisSizeUnsettled, TooFewKnots, spell_sizes
from bigglmm.fitting.choices import choose
from bigglmm.fitting.moves import estimates_move
from bigglmm.fitting.refits import Reading, Solve, on_basis
from bigglmm.inference.curves import Fitted, curves
from bigglmm.limits import MAX_BASIS, MAX_MARGIN
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution

MOST_SPLINES = 2500
"""The B-splines of all smooths together, beyond which none grows. Their algebra is dense."""
_USED = 0.6  # the data's share in the bend at a knot, from which finer knots may matter
_STRAIGHT = 0.1  # degrees of freedom beyond its line, below which a curve's prior is so tight that a share is rounding
_CROWDED = 0.5  # of the rows, in one of a P-spline's equal intervals

Sizes = dict[str, list[int]]


def grow(solution: Solution, reading: Reading, pose: Callable[[Dataset], Problem], solve: Solve) -> Solution:
    """Return the fit at the smallest sizes beyond which neither a curve nor another estimate moves."""
    taken = last = solution
    moves = {smooth.name: np.inf for smooth in solution.model.smooths.values() if smooth.term.grows}
    obstacles: dict[str, str] = {}
    while last.converged:
        sizes, obstacles = _next_sizes(last, moves)
        if not sizes:
            break
        larger = _fit_with(sizes, reading, pose, solve, last)
        if isinstance(larger, str):
            obstacles |= dict.fromkeys(sizes, larger)
            break
        last = larger
        moves |= {name: _move(taken, last, name) for name in sizes}
        if max(moves[name] for name in sizes) > MATTERS:
            taken = last
    return _with_remarks(taken, last, moves, obstacles)


def _fit_with(
    sizes: Sizes, reading: Reading, pose: Callable[[Dataset], Problem], solve: Solve, start: Solution
) -> Solution | str:
    """Return the fit at larger sizes, or the reason why these data have none.

    A lack of memory is refused instead, as the answer must not depend on the machine.
    """
    roles = choose(start.model.design.roles, {name: {"k": k} for name, k in sizes.items()})
    try:
        dataset = reading.dataset(roles)
    except BigGLMMError as error:
        return f"a larger k was refused ({str(error).rstrip('.')})"
    wanted = ", ".join(f"k={spell_sizes(k)} for {name}" for name, k in sizes.items())
    try:
        problem = pose(dataset)
    except BigGLMMError as error:
        raise BigGLMMError(f"The fit must try {wanted}, unless you give k= yourself. {error}") from None
    problem.rows.executor.progress.say(f"Trying {wanted}")
    try:
        solution = solve(problem, start)
    except BigGLMMError as error:
        return f"a larger k was refused ({str(error).rstrip('.')})"
    return solution if solution.converged else "the fit with a larger k did not converge"


def _margins(solution: Solution, smooth: Smooth) -> list[Learned]:
    return [solution.model.design.states[margin].learned for margin in smooth.term.margins]


def _follows_residuals(solution: Solution, name: str) -> bool:
    return any(isinstance(note, TooFewKnots) and note.term == name for note in solution.notes)


def _is_crowded(solution: Solution, smooth: Smooth) -> bool:
    """Tell whether most rows of a P-spline lie in one interval, where no knot shows how the curve bends."""
    fullest = solution.model.design.states[smooth.term.basis].learned["fullest"]
    return smooth.splines[0].bs == "ps" and fullest[0] > _CROWDED


def _bends(smooth: Smooth, margin: int) -> Floats:
    """Return the weights on a curve's B-splines that give its second derivative at each inner knot of a margin.

    For a surface they are those of its mean, and of its slope, across the other margin.
    """
    factors = []
    for j, spline in enumerate(smooth.splines):
        if j == margin:
            factors.append(spline.dense(spline.knots[1:-1], 2))
        else:
            across = np.linspace(-1, 1, len(spline.knots))
            factors.append(np.array([np.ones_like(across), across]) @ spline.dense(spline.knots))
    return np.asarray(factors[0] if len(factors) == 1 else np.kron(*factors), float)


def bend_shares(solution: Solution, k: int) -> list[float]:
    """Return, for each margin of smooth k, how far the data rather than the penalty decide its bend at any one knot.

    That share is one less the ratio of the bend's variances after and before the data. Where it is large, the data
    could also tell what lies between the knots. It is local, as the long intervals of a skewed covariate fail first.
    """
    smooth, prior = solution.model.smooths[k], solution.factored.priors.each[k]
    assert isinstance(prior, SpectralPrior)
    fitted = [curve for curve in curves(solution) if curve.smooth is smooth]
    shares = [0.0] * len(smooth.splines)
    for curve, variances in zip(fitted, prior.variances.reshape(len(fitted), -1), strict=True):
        if curve.edf - (curve.most - smooth.rank) < _STRAIGHT:
            continue
        for margin in range(len(shares)):
            bends = _bends(smooth, margin)
            before = (bends @ smooth.basis) ** 2 @ variances
            after = np.einsum("ij,ij->i", bends @ curve.covariance, bends)
            shares[margin] = max(shares[margin], float((1 - after / before).max()))
    return shares


def _doubled(margin: Learned, limit: int) -> int:
    """Return a margin's next k, which is the same if it has reached the limit or its distinct values."""
    k, most = size_of(margin), min(limit, most_knots(margin["bs"], margin["distinct"]))
    return most if 3 * k > most else 2 * k  # a short last step would show no move, whatever is missing


def _wanting(solution: Solution, k: int, is_moving: bool, can_grow: list[bool]) -> list[bool]:
    """Tell which margins of smooth k may need more knots.

    Ripples too fine for k and for twice k move nothing, so residuals that follow a curve keep it growing. They do not
    say along which margin, so all grow unless the bends point to one.
    """
    smooth = solution.model.smooths[k]
    follows = _follows_residuals(solution, smooth.name)
    if not (follows or is_moving):
        return [False] * len(can_grow)
    bent = [share > _USED for share in bend_shares(solution, k)]
    if (follows or _is_crowded(solution, smooth)) and not np.logical_and(bent, can_grow).any():
        return [True] * len(can_grow)
    return bent


def _next_sizes(solution: Solution, moves: dict[str, float]) -> tuple[Sizes, dict[str, str]]:
    """Return the sizes to try next, and for each smooth that wants more but cannot have them, the reason."""
    sizes, obstacles, smooths = Sizes(), dict[str, str](), solution.model.smooths
    room = MOST_SPLINES - sum(smooth.size for smooth in smooths.values())
    growing = [(k, smooth) for k, smooth in smooths.items() if smooth.name in moves]
    for k, smooth in sorted(growing, key=lambda pair: (pair[1].size, pair[1].name)):
        margins = _margins(solution, smooth)
        limit = MAX_BASIS if len(margins) == 1 else MAX_MARGIN
        now = np.array([size_of(margin) for margin in margins])
        doubled = np.array([_doubled(margin, limit) for margin in margins])
        wants = np.array(_wanting(solution, k, moves[smooth.name] > MATTERS, list(doubled > now)))
        wanted = np.where(wants, doubled, now)
        length = int(np.prod(np.array([spline.size for spline in smooth.splines]) + wanted - now))
        added = (length - smooth.length) * len(smooth.block_of_level)
        has_more_values = np.array([most_knots(margin["bs"], margin["distinct"]) > limit for margin in margins])
        if added > max(room, 0):
            obstacles[smooth.name] = f"twice as many would take the smooths past {MOST_SPLINES:,} coefficients"
        elif added:
            sizes[smooth.name] = wanted.tolist()
            room -= added
        elif (wants & has_more_values).any():
            obstacles[smooth.name] = "that is the limit"
    return sizes, obstacles


def _curve_move(before: Fitted, after: Fitted, overdispersion: float) -> float:
    """Return how far a curve or its band has moved, in its standard errors, as a root mean square over its rows.

    Where the rows vary more than their family allows, more knots chase that noise. Its part of the move is left out.
    """
    gap = after.coefficients - on_basis(before.coefficients, before.smooth, after.smooth)
    old_variance, variance = (float(np.vdot(curve.information, curve.covariance)) for curve in (before, after))
    if not variance > 0:  # the level has no rows that inform
        return 0.0
    added = max(after.edf - before.edf, 0)
    noise = (overdispersion - 1) * (added + 2 * math.sqrt(2 * added))
    move = math.sqrt(max(float(gap @ after.information @ gap) - noise, 0) / (overdispersion * variance))
    widening = Z95 * abs(1 - math.sqrt(max(old_variance, 0) / variance))
    return max(move, widening) if overdispersion == 1 else move


def _move(before: Solution, after: Solution, name: str) -> float:
    """Return the largest move of a smooth's curves, or of an estimate outside the smooths."""
    is_overdispersed = not after.model.family.has_dispersion and after.dispersion > 1.1
    overdispersion = after.dispersion if is_overdispersed else 1.0
    pairs = [pair for pair in zip(curves(before), curves(after), strict=True) if pair[0].smooth.name == name]
    others = estimates_move(before, after) / math.sqrt(overdispersion)
    return max(others, *(_curve_move(old, new, overdispersion) for old, new in pairs))


def _with_remarks(taken: Solution, last: Solution, moves: dict[str, float], obstacles: dict[str, str]) -> Solution:
    """Replace the advice to raise k, which has been followed, by a warning for each smooth that has not settled."""
    if not taken.converged:
        return taken
    notes = [note for note in taken.notes if not (isinstance(note, TooFewKnots) and note.term in moves)]
    for smooth in last.model.smooths.values():
        name = smooth.name
        if name not in obstacles:
            continue
        move = moves[name] if MATTERS < moves[name] < np.inf else None
        sizes = tuple(size_of(margin) for margin in _margins(last, smooth))
        notes.insert(0, BasisSizeUnsettled(name, sizes, obstacles[name], move, _follows_residuals(last, name)))
    return replace(taken, notes=notes)
