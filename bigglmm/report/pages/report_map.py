"""What the report's map holds. `templates/map.html` draws it, and `static/map.js` adds its controls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigglmm.report.pages.layers import MapLayer, layers_of
from bigglmm.report.pages.level_tables import EFFECT_COLUMN, LevelTable, TextColumn
from bigglmm.report.pages.shapes import MapShapes


@dataclass(frozen=True, eq=False)
class MapView:
    """One term, or one sum of terms, on the map.

    values: what colours the map. table: what is listed beneath it, which for a field is its sites and not its cells.
    term: the number of the term whose levels the table has, or None for a sum.
    is_ratio: whether the values are ratios.
    period: the number of the text column that has a map for each of its words: the periods, or a term's slopes.
    """

    values: LevelTable
    table: LevelTable
    term: int | None
    is_ratio: bool
    period: int | None = None

    @property
    def periods(self) -> TextColumn | None:
        return None if self.period is None else self.values.text_columns[self.period]

    @cached_property
    def layers(self) -> list[MapLayer]:
        return layers_of(self.values, self.is_ratio)

    def data(self, page_tables: list[LevelTable]) -> dict[str, object]:
        """Return it as the scripts take it, with its tables as their numbers among those of the page."""
        has_slopes = self.periods is not None and self.periods.name == EFFECT_COLUMN
        return {
            "values": page_tables.index(self.values),
            "table": page_tables.index(self.table),
            "period": self.period,
            "sliderTitle": "Effect of" if has_slopes else "Period",
            "breaks": [layer.break_values for layer in self.layers],
        }


class ReportMap(NamedTuple):
    """A map with the paragraph above it. `unfitted` has, by shape, the names of those that the fit has no level for."""

    shapes: MapShapes
    views: list[MapView]
    text: str
    unfitted: dict[int, str]

    @property
    def is_ratio(self) -> bool:
        return self.views[0].is_ratio

    def tables(self) -> list[LevelTable]:
        """Return the tables that the scripts need for the map, each once."""
        return list(dict.fromkeys(table for view in self.views for table in (view.values, view.table)))

    def coloured_paths(self) -> Iterator[tuple[int, str]]:
        """Return each shape's class of colour and its path, as the map opens: on the first view, layer and period."""
        view = self.views[0]
        assert view.values.shapes is not None
        is_shown = view.values.shapes >= 0
        if view.periods is not None:
            is_shown &= view.periods.codes == 0
        colours = np.full(len(self.shapes.paths), -1)
        colours[view.values.shapes[is_shown]] = view.layers[0].classes(view.values.estimate.values[is_shown])
        return zip(colours.tolist(), self.shapes.paths, strict=True)

    def data(self, page_tables: list[LevelTable]) -> dict[str, object]:
        """Return it as the scripts take it. The paths are in the page already."""
        return {
            "size": self.shapes.size,
            "centres": self.shapes.centres.astype(np.uint16),
            "views": [view.data(page_tables) for view in self.views],
            "isRatio": self.is_ratio,
            "unfitted": self.unfitted,
        }
