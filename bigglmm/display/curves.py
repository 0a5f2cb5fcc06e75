"""A smooth drawn as curves or as a surface, with its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.analysis import smooths
from bigglmm.arrays import Array
from bigglmm.display.maps import plain
from bigglmm.errors import BigGLMMError, examples
from bigglmm.inference.curves import Fitted
from bigglmm.model.dates import DATE
from bigglmm.model.formula.evaluate import kind_of
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = (200, 50)  # along a curve, and along each side of a surface


def covariates(solution: Solution, curve: Fitted, values: smooths.Values) -> list[tuple[str, Array]]:
    """Each one's name, and its values as the user has them."""
    nodes, kinds = [margin.arguments[0] for margin in curve.smooth.term.margins], solution.model.design.variables.kinds
    return [
        (node.text, np.rint(own * 86400e6).astype(np.int64).view(DATE) if kind_of(node, kinds) == "date" else own)
        for node, own in zip(nodes, values.axes, strict=True)
    ]


def draw_curves(ax: Axes, solution: Solution, curves: Sequence[Fitted], z: float, coverage: str) -> None:
    smooth = curves[0].smooth
    by = smooth.term.by if not smooth.labels else None
    what = f"coefficient of {by.name}" if by else "effect"
    if len(smooth.splines) > 1:
        _draw_surface(ax, solution, curves, z, f"{what}; dotted where its {coverage} band holds 0")
        return
    for curve in curves:
        _, estimate, se = values = smooths.values(solution, curve, max(_POINTS[0], 6 * smooth.length))
        ((name, x),) = covariates(solution, curve, values)
        label = f"{smooth.levels[smooth.curves.index(curve.name)]} (edf {curve.edf:.1f})"
        (line,) = ax.plot(x, estimate, label=plain(label))
        ax.fill_between(x, estimate - z * se, estimate + z * se, alpha=0.2, color=line.get_color(), linewidth=0)
    if 1 < len(curves) <= 12:
        ax.legend(title=plain(smooth.term.by.name) if smooth.term.by else None)
    title = smooth.name if len(curves) > 1 else f"{curves[0].name}, edf {curves[0].edf:.1f}"
    ax.set(xlabel=plain(name), ylabel=plain(f"{what}, with {coverage} band"), title=plain(title))


def _draw_surface(ax: Axes, solution: Solution, curves: Sequence[Fitted], z: float, legend: str) -> None:
    if len(curves) > 1:
        raise BigGLMMError(f"A figure holds one surface. Name one of {examples([own.name for own in curves], 10)}.")
    _, estimate, se = values = smooths.values(solution, curves[0], _POINTS[1])
    (across, x), (up, y) = covariates(solution, curves[0], values)
    reach = max(float(np.abs(estimate).max()), 1e-12)
    mesh = ax.pcolormesh(x, y, estimate.T, shading="gouraud", cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.clabel(ax.contour(x, y, estimate.T, colors="0.2", linewidths=0.6), fontsize=8)
    ax.contourf(x, y, (np.abs(estimate) - z * se).T, [-np.inf, 0], colors="none", hatches=[".."])
    ax.figure.colorbar(mesh, ax=ax, label=plain(legend))
    ax.set(xlabel=plain(across), ylabel=plain(up), title=plain(f"{curves[0].name}, edf {curves[0].edf:.1f}"))
