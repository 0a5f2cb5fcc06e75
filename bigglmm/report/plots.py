"""The figures of a fit. Each returns its matplotlib axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.covariance import Structure, field_of
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import site_term
from bigglmm.report import charts
from bigglmm.report.drawing import Chart, plain
from bigglmm.report.maps import draw_map, draw_periods
from bigglmm.report.panels import panel_of
from bigglmm.results.arguments import check_total_and_ahead
from bigglmm.results.tables.smooths import find_curves
from bigglmm.results.terms import find_term
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bigglmm.results.diagnostics.diagnose import Diagnostics

KINDS = ("coefficients", "ranef", "convergence", "residuals", "time", "map", "surface", "variogram", "smooth")


def axes(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.8, height), layout="constrained")[1]
    return ax


def _drawn(chart: Chart, ax: Axes | None, height: float = 4.2) -> Axes:
    chart.draw(ax := axes(ax, height))
    return ax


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
        found = range(len(structures)) if name is None else [find_term(self._solution, name)]
        if (k := next((k for k in found if test(structures[k])), None)) is None:
            raise BigGLMMError(f"This figure needs {wanted}, which {name or 'the model'} does not have.")
        return k

    def coefficients(self, ax: Axes | None = None) -> Axes:
        """Up to 80 estimates with their 95% intervals."""
        shown = charts.main_coefficients(self._solution, 80)
        return _drawn(charts.coefficients(self._solution, shown), ax, 1.4 + 0.2 * len(shown))

    def ranef(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """A term's effects by rank, with their 95% intervals."""
        return _drawn(charts.ranked(self._solution, self._term(name, "a random term", lambda own: True), 1000), ax)

    def convergence(self, ax: Axes | None = None) -> Axes:
        """The score at each iteration."""
        return _drawn(charts.convergence(self._solution), ax)

    def residuals(self, data: object = None, ax: Axes | None = None) -> Axes:
        """Randomised quantile residuals against normal quantiles."""
        values = np.sort(self._diagnose(data=data).residuals["residual"].to_numpy())
        if not len(values):
            raise BigGLMMError("A quasi family has no distribution, and so no quantile residuals.")
        return _drawn(charts.residuals(values, np.arange(len(values)), len(values)), ax)

    def smooth(self, name: str | None = None, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """A smooth's curves or its surface, with its band. name: as in the formula or in `edf`, or its covariate."""
        return _drawn(charts.smooth(self._solution, find_curves(self._solution, name), alpha), ax)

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
        check_total_and_ahead(total, ahead)
        name = name or (self._interaction() if levels is not None or total else None)
        k = self._term(name, "a term in time", lambda own: bool(own.sides) or own.term.is_temporal)
        return _drawn(charts.series(self._solution, k, levels, total, ahead), ax)

    def _interaction(self) -> str | None:
        return next((own.name for own in self._solution.model.terms if own.sides), None)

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
        check_total_and_ahead(total, ahead)
        k = site_term(solution.model.design.roles.formula.random) if name is None and not periodic else None
        k = find_term(solution, name or self._interaction()) if k is None else k
        if solution.model.structures[k].sides:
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
        from bigglmm.estimators.mcmc.variogram import empirical, theoretical

        k, solution = (
            self._term(name, "a term over coordinates", lambda s: s.term.is_geostatistical),
            self._solution,
        )
        structure = field_of(solution.model.structures[k])
        distance, semivariance, _ = empirical(structure, solution.coef[solution.model.spans[k]])
        grid, ax = np.linspace(0, distance.max(), 200)[1:], axes(ax)
        ax.plot(distance, semivariance, "o", label="estimated effects")
        ax.plot(grid, theoretical(structure, solution.theta[solution.space.slices[k]], grid), label="fitted")
        ax.set(xlabel="distance", ylabel="semivariance", ylim=(0, None), title=plain(structure.name))
        ax.legend()
        return ax
