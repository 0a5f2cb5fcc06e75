"""Each curve of a smooth, with its penalised part and its lines joined again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.design import SmoothDesign
from bigglmm.effects import Smooth
from bigglmm.system.solution import Solution
from bigglmm.system.system import solve


class Fitted(NamedTuple):
    """coefficients: of its B-splines, with their covariance, and the rows' own information on them.
    edf: its share of tr(F), where F = (M'WM + S)^-1 M'WM. df: of tr(2 F - F F), which allows for its bias.
    most: its edf without a penalty.
    """

    name: str
    smooth: Smooth
    coefficients: Floats
    covariance: Floats
    information: Floats
    edf: float
    df: float
    most: int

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


def _curves(solution: Solution, design: SmoothDesign, smooth: Smooth, first: int) -> Iterator[Fitted]:
    model, joint, gram = solution.model, solution.factored.joint, solution.gram
    for level, name in enumerate(smooth.curves):
        own = slice(first + level * smooth.length, first + (level + 1) * smooth.length)
        whole = np.eye(len(solution.x), smooth.length, -own.start)
        image = gram.times(whole)
        F = solve(joint, image)
        edf, squares = F[own].trace(), solve(joint, gram.times(F))[own].trace()
        at = model.positions[[model.design.parts.terms[line][level] for line in design.lines]]
        whole[at[at >= 0]], lines = smooth.lines.T[: len(at)][at >= 0], int((at >= 0).sum())
        covariance = whole.T @ solution.posterior.times(whole)
        counts = float(lines + edf), float(lines + 2 * edf - squares), lines + smooth.rank
        yield Fitted(name, smooth, solution.x @ whole, covariance, image[own], *counts)


def curves(solution: Solution) -> list[Fitted]:
    if solution not in _known:
        model = solution.model
        pairs = zip(model.design.parts.smooths, model.smooths.items(), strict=True)
        found = [
            own for design, (k, smooth) in pairs for own in _curves(solution, design, smooth, model.spans[k].start)
        ]
        _known[solution] = found
    return _known[solution]
