"""The figures of a fit. Each returns its matplotlib axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.analysis import smooths, tables, totals
from bigglmm.arrays import Floats
from bigglmm.display.curves import draw_curves
from bigglmm.display.maps import draw_map, draw_periods, plain
from bigglmm.display.panels import find_levels, panel_of, time_side, title
from bigglmm.effects import Product, Structure, field_of
from bigglmm.errors import BigGLMMError
from bigglmm.model.labels import spell
from bigglmm.model.parameters import Z95
from bigglmm.prediction.entries import coded
from bigglmm.sites.methods import site_term
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bigglmm.analysis.diagnostics import Diagnostics

KINDS = ("coefficients", "ranef", "convergence", "residuals", "time", "map", "surface", "variogram", "smooth")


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
        structures = self._solution.model.terms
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

    def smooth(self, name: str | None = None, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """A smooth's curves or its surface, with its band. name: as in the formula or in `edf`, or its covariate."""
        curves, z = smooths.find(self._solution, name), tables.quantile(alpha)
        draw_curves(ax := axes(ax), self._solution, curves, z, f"{100 * (1 - alpha):g}%")
        return ax

    def time(
        self,
        name: str | None = None,
        ax: Axes | None = None,
        *,
        levels: object = None,
        total: bool = False,
        ahead: int = 0,
    ) -> Axes:
        """The series of a term in time: the first 10, or those of these levels. total, ahead: as in `ranef`."""
        solution = self._solution
        totals.check(total, ahead)
        name = name or (self._interaction() if levels is not None or total else None)
        k = self._term(name, "a term in time", lambda own: isinstance(own, Product) or own.term.is_temporal)
        structure, (labels, estimate, se) = solution.model.structures[k], totals.effects(solution, k, total, ahead)
        j = time_side(solution, structure) if isinstance(structure, Product) else len(labels) - 1
        ids, series = coded(labels[1 - j] if len(labels) > 1 else np.zeros(len(estimate), int))
        if levels is not None and len(labels) == 1:
            raise BigGLMMError(f"{structure.name} has one series, so there are no levels to choose among.")
        ax, chosen = axes(ax), range(min(len(series), 10)) if levels is None else find_levels(series, levels, "levels")
        for one in chosen:
            own = ids == one
            ax.plot(labels[j][own], estimate[own], label=plain(spell(series[one : one + 1])[0]))
            ax.fill_between(labels[j][own], (estimate - Z95 * se)[own], (estimate + Z95 * se)[own], alpha=0.2)
        if len(labels) > 1:
            ax.legend(title=plain(structure.term.key_columns[1 - j]))
        if ahead:
            ax.axvline(structure.labels[j].max(), color="0.5", linewidth=1, linestyle=":")
        ax.set(
            xlabel=plain(structure.term.key_columns[j]),
            ylabel="effect, with 95% interval",
            title=plain(title(solution, k, total)),
        )
        return ax

    def _interaction(self) -> str | None:
        return next((own.name for own in self._solution.model.terms if isinstance(own, Product)), None)

    def map(
        self,
        geometry: object = None,
        name: str | None = None,
        ids: object = None,
        ax: Axes | None = None,
        *,
        at: object = None,
        total: bool = False,
        ahead: int = 0,
    ) -> Axes | list[Axes]:
        """geometry: GeoJSON, a GeoDataFrame, or a table of id, x and y. A term over coordinates needs none.

        An interaction gives a list of maps, one for each period or for each in `at`. total, ahead: as in `ranef`.
        """
        solution, periodic = self._solution, at is not None or total or ahead
        totals.check(total, ahead)
        k = site_term(solution.model.design.roles.formula.random) if name is None and not periodic else None
        k = tables.find_term(solution, name or self._interaction()) if k is None else k
        if isinstance(solution.model.structures[k], Product):
            import matplotlib.pyplot as plt

            panel = panel_of(solution, k, total, ahead)
            each = draw_periods(ax or plt.figure(layout="constrained"), solution, panel, at, geometry, ids)
            return each[0] if ax or (at is not None and not np.ndim(at)) else each  # type: ignore[arg-type]
        if periodic:
            raise BigGLMMError("at=, total= and ahead= are for the maps of an interaction, as icar(area):rw1(t).")
        draw_map(ax := axes(ax, 5.5), solution, k, geometry, ids)
        return ax

    def surface(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """The kriged field, with its sites if they are few."""
        k, ax = self._term(name, "a term over coordinates", lambda s: s.term.is_geostatistical), axes(ax, 5.5)
        draw_map(ax, self._solution, k, surface=True)
        return ax

    def variogram(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """The empirical variogram of the estimated effects, which lies below the fitted one as they are shrunk."""
        from bigglmm.mcmc.variogram import empirical, theoretical

        k, solution = (
            self._term(name, "a term over coordinates", lambda s: s.term.is_geostatistical),
            self._solution,
        )
        structure = field_of(solution.model.structures[k])
        distance, semivariance, _ = empirical(structure, solution.x[solution.model.spans[k]])
        grid, ax = np.linspace(0, distance.max(), 200)[1:], axes(ax)
        ax.plot(distance, semivariance, "o", label="estimated effects")
        ax.plot(grid, theoretical(structure, solution.v[solution.space.slices[k]], grid), label="fitted")
        ax.set(xlabel="distance", ylabel="semivariance", ylim=(0, None), title=plain(structure.name))
        ax.legend()
        return ax
