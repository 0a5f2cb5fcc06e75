"""The classes of colour in which a map shows risk, uncertainty and exceedance."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.report.pages.sheets import Sheet
from bigglmm.report.text import decimals

NAMES = ("risk", "uncertainty", "exceedance")


class Layer(NamedTuple):
    """breaks: between its classes, as its legend spells them. Each class holds its lower end."""

    title: str
    breaks: list[str]

    def classes(self, values: Floats) -> Ints:
        return np.where(np.isnan(values), -1, np.searchsorted(list(map(float, self.breaks)), values, "right"))

    def legend(self, name: str, hidden: bool) -> str:
        ticks = (f'<span class="c{j}"><b>{own}</b></span>' for j, own in enumerate(["", *self.breaks]))
        content = f"<p>{escape(self.title)}</p><div>{''.join(ticks)}</div>"
        return f'<div class="legend {name}"{" hidden" * hidden}>{content}</div>'


def _spelled(breaks: Floats) -> list[str]:
    if 0 < 10 * breaks[0] < breaks[-1]:
        return [f"{float(f'{own:.2g}'):g}" for own in breaks.tolist()]
    digits = min(decimals(np.diff(breaks), 1) + (np.diff(breaks).min() < 1), 12)
    return [f"{own:z.{digits}f}" for own in breaks.tolist()]


def layers_of(sheet: Sheet, ratio: bool) -> list[Layer]:
    """On one scale for all periods."""
    (name, value, _), lower, upper, chance = sheet.numbers[:4]
    with np.errstate(all="ignore"):
        b, high, low = (np.log(own) if ratio else own for own in (value, upper.values, lower.values))
        b, width = (np.nan_to_num(own.astype(float), posinf=0, neginf=0) for own in (b, high - low))
    reach = min(max(float(np.quantile(np.abs(b), 0.98)), 1e-3 if ratio else 1e-12), 6 if ratio else np.inf)
    least, most = np.quantile(width, [0.02, 0.98]).clip(0, 10 if ratio else np.inf)
    risks, widths = reach * np.arange(-7, 8, 2) / 8, np.linspace(least, max(most, 1.05 * least, 0.01 * reach), 8)[1:-1]
    spread = "Upper limit over lower limit" if ratio else "Width"
    return [
        Layer(name.capitalize(), _spelled(np.exp(risks) if ratio else risks)),
        Layer(f"{spread} of the 95% interval", _spelled(np.exp(widths) if ratio else widths)),
        Layer(
            f"Chance that the {name} is {chance.name.removeprefix('chance ')}",
            ["0.025", "0.1", "0.2", "0.8", "0.9", "0.975"],
        ),
    ]
