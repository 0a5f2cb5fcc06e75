"""Every chart, drawn on matplotlib's axes from plain arrays. It imports little, as a helper process may draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DIVERGING = "RdBu_r"
_GUIDE = {"color": "0.7", "linewidth": 1}
_LONGEST = 60  # characters of a title


class Chart(NamedTuple):
    """draw: one of this module's functions with its arguments. beside: whether it has a scale beside its axes."""

    draw: Callable[[Axes], object]
    caption: str
    beside: bool = False


class Band(NamedTuple):
    """reach: half its width."""

    label: str
    x: Array
    estimate: Floats
    reach: Floats


def plain(text: str) -> str:
    """Keeps matplotlib from reading a user's text as mathematics, and a long one from leaving the figure."""
    return (text if len(text) <= _LONGEST else f"{text[: _LONGEST - 20]}…{text[-19:]}").replace("$", r"\$")


def _titled(ax: Axes, across: str, up: str, title: str = "") -> None:
    ax.set(xlabel=plain(across), ylabel=plain(up), title=plain(title))


def _ticked(ax: Axes, x: Array) -> None:
    """So that the ticks are dates or whole numbers, and do not run into each other."""
    from matplotlib import dates, ticker

    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif x.dtype.kind in "iO":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    if x.dtype.kind == "i":
        ax.ticklabel_format(axis="x", useOffset=False)


def forest(ax: Axes, *, names: Sequence[str], estimate: Floats, reach: Floats) -> None:
    ax.axvline(0, **_GUIDE)  # type: ignore[arg-type]
    ax.errorbar(estimate, range(len(names)), xerr=reach, fmt="o", markersize=4)
    ax.set_yticks(range(len(names)), list(map(plain, names)))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="estimate, with 95% interval", ylabel="coefficient")


def ranked(ax: Axes, *, band: Band) -> None:
    ax.axhline(0, **_GUIDE)  # type: ignore[arg-type]
    ax.errorbar(band.x, band.estimate, band.reach, fmt=".", ecolor="#b5cbe3")
    _ticked(ax, band.x)
    _titled(ax, "rank", "effect, with 95% interval", band.label)


def bands(
    ax: Axes, *, each: Sequence[Band], titles: tuple[str, str, str], legend: str | None, last: object = None
) -> None:
    """titles: across, up and above. last: the place beyond which they are forecasts."""
    for label, x, estimate, reach in each:
        x = np.array([plain(word) for word in x], object) if x.dtype == object else x
        (line,) = ax.plot(x, estimate, label=plain(label))
        ax.fill_between(x, estimate - reach, estimate + reach, alpha=0.2, color=line.get_color(), linewidth=0)
    if legend is not None:
        ax.legend(title=plain(legend), fontsize="small", ncols=1 + (len(each) > 5))
    if last is not None:
        ax.axvline(last, color="0.5", linewidth=1, linestyle=":")  # type: ignore[arg-type]
    _ticked(ax, each[0].x)
    _titled(ax, *titles)


def surface(
    ax: Axes, *, x: Array, y: Array, estimate: Floats, reach: Floats, titles: tuple[str, str, str], legend: str
) -> None:
    most = max(float(np.abs(estimate).max()), 1e-12)
    mesh = ax.pcolormesh(x, y, estimate.T, shading="gouraud", cmap=DIVERGING, vmin=-most, vmax=most, rasterized=True)
    ax.clabel(ax.contour(x, y, estimate.T, colors="0.2", linewidths=0.6), fontsize=8)
    ax.contourf(x, y, (np.abs(estimate) - reach).T, [-np.inf, 0], colors="none", hatches=[".."])
    ax.figure.colorbar(mesh, ax=ax, label=plain(legend))
    _ticked(ax, x)
    _titled(ax, *titles)


def convergence(ax: Axes, *, stages: Sequence[str], scores: Floats) -> None:
    for stage in dict.fromkeys(stages):
        own = np.flatnonzero(np.array(stages) == stage)
        ax.semilogy(own + 1, scores[own].clip(1e-12), "o-", label=stage)
    _ticked(ax, np.arange(1))
    ax.set(xlabel="iteration", ylabel="score, in standard errors")
    ax.legend()


def quantiles(ax: Axes, *, shares: Floats, values: Floats) -> None:
    ax.axline((0, 0), slope=1, **_GUIDE)  # type: ignore[arg-type]
    ax.plot([NormalDist().inv_cdf(share) for share in shares.tolist()], values, ".")
    ax.set(xlabel="normal quantile", ylabel="randomised quantile residual")


def calibration(ax: Axes, *, expected: Floats, observed: Floats, reach: Floats, logarithmic: bool) -> None:
    from matplotlib import ticker

    ends = [expected.min(), expected.max()]
    ax.plot(ends, ends, **_GUIDE)  # type: ignore[arg-type]
    ax.errorbar(expected, observed, reach, fmt="o", markersize=4)
    if logarithmic:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(ticker.LogLocator(subs=(1, 3) if ends[1] < 1e3 * ends[0] else (1,)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(ticker.NullLocator())
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    ax.set(xlabel="expected mean", ylabel="observed mean")
