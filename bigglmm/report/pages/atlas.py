"""The markup of the report's map. It is whole without scripts, which add its controls."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

import numpy as np

from bigglmm.report.pages import layers, shapes
from bigglmm.report.pages.sheets import EFFECT, Sheet
from bigglmm.report.text import paragraph


class View(NamedTuple):
    """sheet: what colours the map. table: what is listed beneath it. period: which of the sheet's words is that.

    term: the one whose own levels the table has, if it is no sum.
    """

    sheet: Sheet
    table: Sheet
    term: int | None
    period: int | None = None


class Atlas(NamedTuple):
    """idle: by shape, the names of those that the fit has no level for."""

    shapes: shapes.Shapes
    views: list[View]
    text: str
    idle: dict[int, str]

    def data(self, sheets: list[Sheet], ratio: bool) -> dict[str, object]:
        def number(sheet: Sheet) -> int:
            return next(j for j, own in enumerate(sheets) if own is sheet)

        views = [
            {"sheet": number(sheet), "table": number(table), "period": period}
            | {"slider": "Effect of" if period is not None and sheet.words[period].name == EFFECT else "Period"}
            | {"breaks": [list(map(float, own.breaks)) for own in layers.layers_of(sheet, ratio)]}
            for sheet, table, _, period in self.views
        ]
        centres = self.shapes.centres.astype(np.uint16)
        return {"size": self.shapes.size, "centres": centres, "views": views, "ratio": ratio, "idle": self.idle}

    def _controls(self, ratio: bool) -> str:
        titles = "Risk" if ratio else "Effect", "Uncertainty", "Exceedance"
        choices = "".join(
            f'<label><input type="radio" name="layer" value="{name}"{" checked" * (not j)}>{titles[j]}</label>'
            for j, name in enumerate(layers.NAMES)
        )
        terms = "".join(f"<option>{escape(view.sheet.name)}</option>" for view in self.views)
        return (
            f'<div class="tools" hidden><div role="radiogroup" aria-label="Layer">{choices}</div>'
            + f'<label>Term <select class="term">{terms}</select></label>' * (len(self.views) > 1)
            + '<label class="period" hidden><span>Period</span><input type="range" min="0" value="0">'
            + "<output></output></label></div>"
        )

    def html(self, ratio: bool) -> str:
        (first, _, _, period), (paths, _, (width, height), tiled, marks) = self.views[0], self.shapes
        each, classes = [layers.layers_of(view.sheet, ratio) for view in self.views], np.full(len(paths) + 1, -1)
        rows = np.arange(len(first)) if period is None else np.flatnonzero(first.words[period].codes == 0)
        assert first.places is not None
        classes[first.places[rows]] = each[0][0].classes(first.numbers[0].values[rows])
        drawn = "".join(f'<path class="c{c}" d="{d}"/>' for c, d in zip(classes.tolist(), paths, strict=False))
        legends = (
            own.legend(name, bool(j or name != layers.NAMES[0]))
            for j, three in enumerate(each)
            for name, own in zip(layers.NAMES, three, strict=True)
        )
        when = "" if period is None else f", {first.words[period].name} {first.words[period].words[0]}"
        box = f'viewBox="0 0 {width} {height}" aria-hidden="true"'
        buttons = "".join(
            f'<button type="button" aria-label="{label}" title="{label}">{sign}</button>'
            for sign, label in (("+", "Zoom in"), ("−", "Zoom out"), ("⌂", "Show the whole map"))
        )
        return (
            f'{paragraph(self.text)}<div class="atlas">{self._controls(ratio)}'
            f'<p class="shown">{escape(first.name + when)}</p>'
            f'<div class="stage"><div class="frame" role="img" aria-label="Map of {escape(first.name)}" '
            f'style="aspect-ratio:{min(width / height, 3):.3f}">'
            f'<svg class="areas risk{" tiled" * tiled}" {box}><g>{drawn}</g><path class="marks" d="{marks}"/></svg>'
            f'<svg class="overlay" {box}><path class="found"/><path class="halo"/><path class="chosen"/></svg>'
            f'<div class="zoom" hidden>{buttons}</div></div><div class="tip" role="status" hidden></div></div>'
            f'{"".join(legends)}<p class="help" hidden>Point at the map, or give it the focus and use the arrow keys; '
            "N and P go through it in order. A click or Enter finds the row below. + and − zoom, and dragging moves."
            "</p></div>"
        )
