"""What a formula says: its response, terms, offsets and random terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bigglmm.model.formula.nodes import Node


@dataclass(frozen=True)
class Factor:
    """One part of an interaction. `categorical` is set by C(); text and truth values are so in any case."""

    name: str = field(compare=False)
    node: Node
    categorical: bool = False
    reference: Any = None
    by_position: bool = False
    """Whether a whole-number reference that is no level is a position, as in patsy's Treatment(1)."""


Term = tuple[Factor, ...]
"""A product of factors. The intercept is the empty one."""


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


@dataclass(frozen=True)
class RandomTerm:
    """name: as in `Fit.variance`. columns: the grouping columns, (area,), (time,) or (x, y).

    kind: iid, slopes, leroux, icar, bym2, ar1, rw1, rw2, exponential, matern or spherical.
    effects: the terms that vary between groups.
    """

    name: str
    kind: str
    columns: tuple[str, ...]
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    effects: tuple[Term, ...] = ((),)

    @property
    def is_temporal(self) -> bool:
        return self.kind in ("ar1", "rw1", "rw2")

    @property
    def is_geostatistical(self) -> bool:
        return self.kind in ("exponential", "matern", "spherical")

    @property
    def key_columns(self) -> tuple[str, ...]:
        """The columns whose observed combinations are its levels."""
        by = self.options.get("by")
        return self.columns if by is None else (by, *self.columns)


@dataclass(frozen=True)
class Formula:
    """response: its name. outcome: its value. trials: the sum of cbind's two columns, if it is used."""

    text: str
    response: str
    random: tuple[RandomTerm, ...]
    outcome: Node
    trials: Node | None
    fixed: tuple[Term, ...]
    offsets: tuple[Node, ...]
