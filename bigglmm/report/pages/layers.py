"""The classes of colour in which a map shows risk, uncertainty and exceedance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.report.pages.level_tables import LevelTable
from bigglmm.report.text import decimals

_OFF_THE_SCALE = 0.02  # the share of the levels that may lie beyond an end of a scale
_RISK_BREAKS = np.arange(-7, 8, 2) / 8  # of the scale's limit: nine classes, the middle one about 0
_N_UNCERTAINTY_CLASSES = 7
_EXCEEDANCE_BREAKS = ["0.025", "0.1", "0.2", "0.8", "0.9", "0.975"]
# The logarithms of ratios are kept within these, so that the breaks can be spelled and told apart.
_LOG_RISK_LIMITS = (1e-3, 6)
_WIDEST_LOG_INTERVAL = 10


class MapLayer(NamedTuple):
    """`breaks` lie between its classes, and are spelled as its legend has them. Each class holds its lower end."""

    name: str
    title: str
    breaks: list[str]

    @property
    def break_values(self) -> list[float]:
        return [float(text) for text in self.breaks]

    def classes(self, values: Floats) -> Ints:
        """Return the class of each value, and -1 for a NaN."""
        return np.where(np.isnan(values), -1, np.searchsorted(self.break_values, values, "right"))


def _spelled(breaks: Floats) -> list[str]:
    """Return breaks with two digits each if they span a factor of ten, and else with decimals that tell them apart."""
    if 0 < 10 * breaks[0] < breaks[-1]:
        return [f"{float(f'{value:.2g}'):g}" for value in breaks.tolist()]
    steps = np.diff(breaks)
    places = decimals(steps, 1)
    if steps.min() < 1:
        places += 1
    return [f"{value:z.{min(places, 12)}f}" for value in breaks.tolist()]


def _finite(values: Array) -> Floats:
    return np.nan_to_num(values.astype(float), posinf=0, neginf=0)


def layers_of(table: LevelTable, is_ratio: bool) -> list[MapLayer]:
    """Return the three layers of a table's map, each on one scale for all periods. Ratios are classed by logarithms."""
    estimate, lower, upper = table.estimate.values, table.lower.values, table.upper.values
    with np.errstate(all="ignore"):
        if is_ratio:
            estimate, lower, upper = np.log(estimate), np.log(lower), np.log(upper)
        widths = _finite(upper - lower)
    limit = np.quantile(np.abs(_finite(estimate)), 1 - _OFF_THE_SCALE)
    limit = np.clip(limit, *_LOG_RISK_LIMITS) if is_ratio else max(limit, 1e-12)
    risk_breaks = limit * _RISK_BREAKS

    ends = np.quantile(widths, [_OFF_THE_SCALE, 1 - _OFF_THE_SCALE])
    narrowest, widest = ends.clip(0, _WIDEST_LOG_INTERVAL if is_ratio else np.inf)
    widest = max(widest, 1.05 * narrowest, 0.01 * limit)  # equal widths must still give distinct breaks
    width_breaks = np.linspace(narrowest, widest, _N_UNCERTAINTY_CLASSES + 1)[1:-1]

    if is_ratio:
        risk_breaks, width_breaks = np.exp(risk_breaks), np.exp(width_breaks)
    name = table.estimate.name
    width = "Upper limit over lower limit" if is_ratio else "Width"
    return [
        MapLayer("risk", name.capitalize(), _spelled(risk_breaks)),
        MapLayer("uncertainty", f"{width} of the 95% interval", _spelled(width_breaks)),
        MapLayer("exceedance", f"Chance that the {name} is above {1 if is_ratio else 0}", _EXCEEDANCE_BREAKS),
    ]
