"""The figures of a fit. Each returns its matplotlib axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.covariance import Structure, field_of
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import site_term
from bigglmm.report import charts
from bigglmm.report.drawing import Chart, plain
from bigglmm.report.maps import draw_map, draw_periods, draw_surface_at
from bigglmm.report.panels import panel_of
from bigglmm.results.arguments import check_total_and_ahead
from bigglmm.results.tables.smooths import find_curves
from bigglmm.results.terms import find_term
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bigglmm.results.diagnostics.diagnose import Diagnostics

KINDS = ("coefficients", "ranef", "convergence", "residuals", "time", "map", "surface", "variogram", "smooth")
_MAX_COEFFICIENTS = 80
_MAX_RANKS = 1000
# In inches.
_WIDTH = 6.8
_CHART_HEIGHT = 4.2
_MAP_HEIGHT = 5.5


def _axes(ax: Axes | None, height: float = _CHART_HEIGHT) -> Axes:
    """Return the user's axes, or else those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, new = plt.subplots(figsize=(_WIDTH, height), layout="constrained")
    return new


def _draw(chart: Chart, ax: Axes | None, height: float = _CHART_HEIGHT) -> Axes:
    ax = _axes(ax, height)
    chart.draw(ax)
    return ax


class Plots:
    """As `fit.plot.map(...)`, or `fit.plot("map", ...)`."""

    def __init__(self, solution: Solution, diagnose: Callable[..., Diagnostics]) -> None:
        self._solution = solution
        self._diagnose = diagnose

    def __call__(self, kind: str = "coefficients", *args: object, **options: object) -> Axes:
        if kind not in KINDS:
            raise BigGLMMError(f"There is no figure {kind!r}. Choose one of {', '.join(KINDS)}.")
        return getattr(self, kind)(*args, **options)

    def _find_term(self, name: str | None, needed: str, suits: Callable[[Structure], bool]) -> int:
        """Return the number of the named term, or else of the first that suits. `needed` describes one that does."""
        terms = self._solution.model.terms
        candidates = range(len(terms)) if name is None else [find_term(self._solution, name)]
        for k in candidates:
            if suits(terms[k]):
                return k
        raise BigGLMMError(f"This figure needs {needed}, which {name or 'the model'} does not have.")

    def _first_interaction(self) -> str | None:
        return next((structure.name for structure in self._solution.model.terms if structure.sides), None)

    def coefficients(self, ax: Axes | None = None) -> Axes:
        """Up to 80 estimates with their 95% intervals."""
        shown = charts.main_coefficients(self._solution, _MAX_COEFFICIENTS)
        return _draw(charts.coefficients(self._solution, shown), ax, height=1.4 + 0.2 * len(shown))

    def ranef(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """A term's effects by rank, with their 95% intervals."""
        k = self._find_term(name, "a random term", lambda structure: True)
        return _draw(charts.ranked(self._solution, k, _MAX_RANKS), ax)

    def convergence(self, ax: Axes | None = None) -> Axes:
        """The score at each iteration."""
        return _draw(charts.convergence(self._solution), ax)

    def residuals(self, data: object = None, ax: Axes | None = None) -> Axes:
        """Randomised quantile residuals against normal quantiles."""
        values = np.sort(self._diagnose(data=data).residuals["residual"].to_numpy())
        if not len(values):
            raise BigGLMMError("A quasi family has no distribution, and so no quantile residuals.")
        return _draw(charts.residuals(values, np.arange(len(values)), len(values)), ax)

    def smooth(self, name: str | None = None, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """A smooth's curves or its surface, with its band. name: as in the formula or in `edf`, or its covariate."""
        return _draw(charts.smooth(self._solution, find_curves(self._solution, name), alpha), ax)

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
        if not name:
            name = self._first_interaction() if levels is not None or total else None
        k = self._find_term(
            name, "a term in time", lambda structure: bool(structure.sides) or structure.term.is_temporal
        )
        return _draw(charts.series(self._solution, k, levels, total, ahead), ax)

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
        solution = self._solution
        check_total_and_ahead(total, ahead)
        wants_periods = at is not None or total or ahead
        k = None
        if name is None and not wants_periods:
            k = site_term(solution.model.design.roles.formula.random)
        if k is None:
            k = find_term(solution, name or self._first_interaction())

        if solution.model.structures[k].sides:
            import matplotlib.pyplot as plt

            panel = panel_of(solution, k, total, ahead)
            maps = draw_periods(ax or plt.figure(layout="constrained"), solution, panel, at, geometry, ids)
            return maps[0] if ax or _is_one_value(at) else maps
        is_whole_slope = total and bool(solution.model.structures[k].term.slope)
        if at is not None or ahead or (total and not is_whole_slope):
            raise BigGLMMError("at=, total= and ahead= are for the maps of an interaction, as icar(area):rw1(t).")
        ax = _axes(ax, _MAP_HEIGHT)
        draw_map(ax, solution, k, geometry, ids, total=total)
        return ax

    def surface(self, name: str | None = None, ax: Axes | None = None, *, at: object = None) -> Axes:
        """The kriged field, with its sites if they are few. at: the period of one that changes, by default the last."""
        if at is None:
            k = self._find_term(name, "a term over coordinates", lambda structure: structure.term.has_field)
        else:
            k = self._find_term(
                name, "a field in time", lambda structure: structure.term.has_field and bool(structure.sides)
            )
        ax = _axes(ax, _MAP_HEIGHT)
        if self._solution.model.structures[k].sides:
            draw_surface_at(ax, self._solution, k, at)
        else:
            draw_map(ax, self._solution, k, surface=True)
        return ax

    def variogram(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """The empirical variogram of the estimated effects, which lies below the fitted one as they are shrunk."""
        from bigglmm.estimators.mcmc.variogram import empirical, theoretical

        solution = self._solution
        k = self._find_term(name, "a term over coordinates alone", lambda structure: structure.term.is_geostatistical)
        field = field_of(solution.model.structures[k])
        distance, semivariance, _ = empirical(field, solution.coef[solution.model.spans[k]])
        grid = np.linspace(0, distance.max(), 200)[1:]
        ax = _axes(ax)
        ax.plot(distance, semivariance, "o", label="estimated effects")
        ax.plot(grid, theoretical(field, solution.theta[solution.space.slices[k]], grid), label="fitted")
        ax.set(xlabel="distance", ylabel="semivariance", ylim=(0, None), title=plain(field.name))
        ax.legend()
        return ax


def _is_one_value(at: Any) -> bool:
    return at is not None and np.ndim(at) == 0
