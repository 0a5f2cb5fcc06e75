"""The figures of a fit. Each returns its matplotlib axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.analysis import tables
from bigglmm.arrays import Floats
from bigglmm.display.maps import draw_map, plain
from bigglmm.effects import Field, Structure
from bigglmm.errors import BigGLMMError
from bigglmm.model.labels import spell
from bigglmm.model.parameters import Z95
from bigglmm.sites.methods import site_term
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bigglmm.analysis.diagnostics import Diagnostics

KINDS = ("coefficients", "ranef", "convergence", "residuals", "time", "map", "surface", "variogram")


def axes(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.8, height), layout="constrained")[1]
    return ax


def main_coefficients(solution: Solution, most: int) -> np.ndarray:
    """The finite ones but the intercept, the levels of wide factors last."""
    at = solution.model.positions[solution.shown]
    usable = np.isfinite(solution.params + solution.bse) & (np.array(solution.names) != "Intercept")
    found = np.flatnonzero(usable)
    return np.sort(found[np.argsort(at[found] < solution.model.m, kind="stable")][:most])


def reaches(solution: Solution) -> np.ndarray:
    """Half the width of each coefficient's 95% interval."""
    table = tables.coefficients(solution)
    return (table["upper"] - table["lower"]) / 2


def ranked(solution: Solution, k: int, most: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Ranks, levels, estimates and standard errors of a term's first effect, evenly thinned."""
    estimate, se = (values[0] for values in solution.effects(k))
    ranks = np.unique(np.linspace(0, len(estimate) - 1, most).astype(int))
    order = np.argsort(estimate)[ranks]
    return ranks + 1, order, estimate[order], se[order]


class Plots:
    """As `fit.plot.map(...)`, or `fit.plot("map", ...)`."""

    def __init__(self, solution: Solution, diagnose: Callable[..., Diagnostics]) -> None:
        self._solution, self._diagnose = solution, diagnose

    def __call__(self, kind: str = "coefficients", *args: object, **options: object) -> Axes:
        if kind not in KINDS:
            raise BigGLMMError(f"There is no figure {kind!r}. Choose one of {', '.join(KINDS)}.")
        return getattr(self, kind)(*args, **options)

    def _term(self, name: str | None, wanted: str, test: Callable[[Structure], bool]) -> int:
        structures = self._solution.model.structures
        found = range(len(structures)) if name is None else [tables.find_term(self._solution, name)]
        if (k := next((k for k in found if test(structures[k])), None)) is None:
            raise BigGLMMError(f"This figure needs {wanted}, which {name or 'the model'} does not have.")
        return k

    def coefficients(self, ax: Axes | None = None) -> Axes:
        """Up to 80 estimates with their 95% intervals."""
        solution = self._solution
        shown = main_coefficients(solution, 80)
        shown = shown if len(shown) else np.arange(len(solution.names))[:1]
        ax = axes(ax, 1.4 + 0.2 * len(shown))
        ax.axvline(0, color="0.7", linewidth=1)
        ax.errorbar(solution.params[shown], range(len(shown)), xerr=reaches(solution)[shown], fmt="o", markersize=4)
        ax.set_yticks(range(len(shown)), [plain(solution.names[j]) for j in shown])
        ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel="estimate, with 95% interval")
        return ax

    def ranef(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        k = self._term(name, "a random term", lambda structure: True)
        ranks, _, estimate, se = ranked(self._solution, k, 1000)
        ax = axes(ax)
        ax.axhline(0, color="0.7", linewidth=1)
        ax.errorbar(ranks, estimate, Z95 * se, fmt=".", ecolor="#b5cbe3")
        ax.set(
            xlabel="rank",
            ylabel="effect, with 95% interval",
            title=plain(self._solution.model.structures[k].name),
        )
        return ax

    def convergence(self, ax: Axes | None = None) -> Axes:
        ax, history = axes(ax), self._solution.history
        for stage in dict.fromkeys(row["stage"] for row in history):
            own = [(j, max(row["score_norm"], 1e-12)) for j, row in enumerate(history, 1) if row["stage"] == stage]
            ax.semilogy(*zip(*own, strict=True), "o-", label=stage)
        ax.set(xlabel="iteration", ylabel="score, in standard errors")
        ax.legend()
        return ax

    def residuals(self, data: object = None, ax: Axes | None = None) -> Axes:
        """Randomised quantile residuals against normal quantiles."""
        from scipy.special import ndtri

        values = np.sort(self._diagnose(data=data).residuals["residual"].to_numpy())
        if not len(values):
            raise BigGLMMError("A quasi family has no distribution, and so no quantile residuals.")
        ax = axes(ax)
        ax.axline((0, 0), slope=1, color="0.7", linewidth=1)
        ax.plot(ndtri((np.arange(len(values)) + 0.5) / len(values)), values, ".")
        ax.set(xlabel="normal quantile", ylabel="randomised quantile residual")
        return ax

    def time(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """The first 10 series of a term in time."""
        k = self._term(name, "a term in time", lambda structure: structure.term.is_temporal)
        structure, (estimate, se) = (
            self._solution.model.structures[k],
            (v[0] for v in self._solution.effects(k)),
        )
        ax = axes(ax)
        for series in np.unique(structure.blocks)[:10]:
            own = structure.blocks == series
            ax.plot(structure.labels[-1][own], estimate[own], label=plain(spell(structure.labels[0][own][:1])[0]))
            ax.fill_between(
                structure.labels[-1][own], (estimate - Z95 * se)[own], (estimate + Z95 * se)[own], alpha=0.2
            )
        if len(structure.labels) > 1:
            ax.legend(title=plain(structure.term.key_columns[0]))
        ax.set(
            xlabel=plain(structure.term.columns[0]),
            ylabel="effect, with 95% interval",
            title=plain(structure.name),
        )
        return ax

    def map(self, geometry: object = None, name: str | None = None, ids: object = None, ax: Axes | None = None) -> Axes:
        """geometry: GeoJSON, a GeoDataFrame, or a table of id, x and y. A term over coordinates needs none."""
        terms = self._solution.model.design.roles.formula.random
        k = site_term(terms) if name is None else None
        ax = axes(ax, 5.5)
        draw_map(ax, self._solution, tables.find_term(self._solution, name) if k is None else k, geometry, ids)
        return ax

    def surface(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """The kriged field, with its sites."""
        k, ax = self._term(name, "a term over coordinates", lambda s: isinstance(s, Field)), axes(ax, 5.5)
        draw_map(ax, self._solution, k, surface=True)
        return ax

    def variogram(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """The empirical variogram of the estimated effects, which lies below the fitted one as they are shrunk."""
        from bigglmm.mcmc.variogram import empirical, theoretical

        k, solution = (
            self._term(name, "a term over coordinates", lambda s: isinstance(s, Field)),
            self._solution,
        )
        structure: Any = solution.model.structures[k]
        distance, semivariance, _ = empirical(structure, solution.x[solution.model.spans[k]])
        grid, ax = np.linspace(0, distance.max(), 200)[1:], axes(ax)
        ax.plot(distance, semivariance, "o", label="estimated effects")
        ax.plot(grid, theoretical(structure, solution.v[solution.space.slices[k]], grid), label="fitted")
        ax.set(xlabel="distance", ylabel="semivariance", ylim=(0, None), title=plain(structure.name))
        ax.legend()
        return ax
