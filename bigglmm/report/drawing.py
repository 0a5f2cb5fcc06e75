"""Every chart, drawn on matplotlib's axes from plain arrays. It imports little, as a second process may draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DIVERGING_COLOURS = "RdBu_r"
_GUIDE_LINE: dict[str, Any] = {"color": "0.7", "linewidth": 1}
_LONGEST_TITLE = 60  # characters
_TITLE_END = 19  # characters that are kept at the end of a longer one


class Chart(NamedTuple):
    """A chart with its caption. `draw` is one of this module's functions, with all its arguments but the axes."""

    draw: Callable[[Axes], object]
    caption: str
    has_colour_bar: bool = False


class IntervalSeries(NamedTuple):
    """Estimates along x, each with half the width of its interval."""

    label: str
    x: Array
    estimate: Floats
    half_width: Floats


class Titles(NamedTuple):
    """The titles of the two axes, and that of the chart."""

    x: str
    y: str
    chart: str


def plain(text: str) -> str:
    """Return a user's text so that matplotlib reads no mathematics in it, and so that it stays within the figure."""
    if len(text) > _LONGEST_TITLE:
        text = f"{text[: _LONGEST_TITLE - _TITLE_END - 1]}…{text[-_TITLE_END:]}"
    return text.replace("$", r"\$")


def _set_titles(ax: Axes, titles: Titles) -> None:
    ax.set(xlabel=plain(titles.x), ylabel=plain(titles.y), title=plain(titles.chart))


def _set_ticks(ax: Axes, x: Array) -> None:
    """Make the ticks dates or whole numbers if x is, and keep them from running into each other."""
    from matplotlib import dates, ticker

    if x.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif x.dtype.kind in "iO":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    if x.dtype.kind == "i":
        ax.ticklabel_format(axis="x", useOffset=False)


def forest(ax: Axes, *, names: Sequence[str], estimate: Floats, half_width: Floats) -> None:
    """Draw named estimates with their intervals, one beneath the other."""
    ax.axvline(0, **_GUIDE_LINE)
    ax.errorbar(estimate, range(len(names)), xerr=half_width, fmt="o", markersize=4)
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="estimate, with 95% interval", ylabel="coefficient")


def caterpillar(ax: Axes, *, series: IntervalSeries) -> None:
    """Draw effects with their intervals against their ranks."""
    ax.axhline(0, **_GUIDE_LINE)
    ax.errorbar(series.x, series.estimate, series.half_width, fmt=".", ecolor="#b5cbe3")
    _set_ticks(ax, series.x)
    _set_titles(ax, Titles("rank", "effect, with 95% interval", series.label))


def bands(
    ax: Axes, *, lines: Sequence[IntervalSeries], titles: Titles, legend: str | None, last_fitted: Any = None
) -> None:
    """Draw lines with their bands. `legend` is its title, if there is one. Beyond `last_fitted` they are forecasts."""
    for label, x, estimate, half_width in lines:
        if x.dtype == object:
            x = np.array([plain(word) for word in x], object)
        [line] = ax.plot(x, estimate, label=plain(label))
        ax.fill_between(x, estimate - half_width, estimate + half_width, alpha=0.2, color=line.get_color(), linewidth=0)
    if legend is not None:
        ax.legend(title=plain(legend), fontsize="small", ncols=2 if len(lines) > 5 else 1)
    if last_fitted is not None:
        ax.axvline(last_fitted, color="0.5", linewidth=1, linestyle=":")
    _set_ticks(ax, lines[0].x)
    _set_titles(ax, titles)


def surface(ax: Axes, *, x: Array, y: Array, estimate: Floats, half_width: Floats, titles: Titles, legend: str) -> None:
    """Draw a surface of shape (len(x), len(y)) in colours and contours, dotted where its band holds 0."""
    largest = max(float(np.abs(estimate).max()), 1e-12)
    mesh = ax.pcolormesh(
        x, y, estimate.T, shading="gouraud", cmap=DIVERGING_COLOURS, vmin=-largest, vmax=largest, rasterized=True
    )
    ax.clabel(ax.contour(x, y, estimate.T, colors="0.2", linewidths=0.6), fontsize=8)
    ax.contourf(x, y, (np.abs(estimate) - half_width).T, [-np.inf, 0], colors="none", hatches=[".."])
    ax.figure.colorbar(mesh, ax=ax, label=plain(legend))
    _set_ticks(ax, x)
    _set_titles(ax, titles)


def convergence(ax: Axes, *, stages: Sequence[str], scores: Floats) -> None:
    """Draw the score of each iteration, with a line for each stage."""
    iterations = np.arange(1, len(stages) + 1)
    for stage in dict.fromkeys(stages):
        in_stage = np.array(stages) == stage
        ax.semilogy(iterations[in_stage], scores[in_stage].clip(1e-12), "o-", label=stage)
    _set_ticks(ax, iterations)
    ax.set(xlabel="iteration", ylabel="score, in standard errors")
    ax.legend()


def quantiles(ax: Axes, *, probabilities: Floats, residuals: Floats) -> None:
    """Draw the residuals' quantiles at some probabilities against those of the normal distribution."""
    ax.axline((0, 0), slope=1, **_GUIDE_LINE)
    ax.plot([NormalDist().inv_cdf(probability) for probability in probabilities.tolist()], residuals, ".")
    ax.set(xlabel="normal quantile", ylabel="randomised quantile residual")


def calibration(ax: Axes, *, expected: Floats, observed: Floats, half_width: Floats, logarithmic: bool) -> None:
    """Draw the observed means of some groups of rows against the expected, with their intervals."""
    from matplotlib import ticker

    lowest, highest = expected.min(), expected.max()
    ax.plot([lowest, highest], [lowest, highest], **_GUIDE_LINE)
    ax.errorbar(expected, observed, half_width, fmt="o", markersize=4)
    if logarithmic:
        ax.set(xscale="log", yscale="log")
        ticks_in_a_decade = (1, 3) if highest < 1e3 * lowest else (1,)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(ticker.LogLocator(subs=ticks_in_a_decade))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(ticker.NullLocator())
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    ax.set(xlabel="expected mean", ylabel="observed mean")
