"""What the reading of some rows found, in a form that adds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.design.remarks import Packing
from bigglmm.design.reservoir import Reservoir
from bigglmm.errors import BigGLMMError
from bigglmm.limits import MAX_LEVELS
from bigglmm.linalg.indexing import distinct
from bigglmm.values.labels import spell
from bigglmm.values.lexicon import Lexicon

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass
class Tally:
    """What reading found. Tallies add."""

    read: int = 0
    rows: int = 0
    nobs: float = 0.0
    cells: int = 0
    constants: Floats | float = 0.0
    dropped: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    successes: set[str] = field(default_factory=set)
    orders: set[tuple[str, tuple[Hashable, ...]]] = field(default_factory=set)
    levels: list[Array] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: Counter[str] = field(default_factory=Counter)
    packed: dict[str, Packing] = field(default_factory=dict)
    passed_over: set[tuple[str, str]] = field(default_factory=set)
    columns: Counter[str] = field(default_factory=Counter)
    zeros: float = 0.0
    reservoir: Reservoir = field(default_factory=Reservoir)
    counted: float = 0.0
    """The observations behind the rows, by their copies, trials and weights. `columns` sums over those."""

    def __add__(self, other: Tally) -> Tally:
        both = self.levels and other.levels
        return Tally(
            self.read + other.read,
            self.rows + other.rows,
            self.nobs + other.nobs,
            self.cells + other.cells,
            self.constants + other.constants,
            self.dropped + other.dropped,
            self.missing + other.missing,
            self.successes | other.successes,
            self.orders | other.orders,
            list(map(union, self.levels, other.levels)) if both else self.levels or other.levels,
            list(dict.fromkeys(self.problems + other.problems))[:20],
            self.doubts + other.doubts,
            self.packed | {name: joined(self.packed.get(name, own), own) for name, own in other.packed.items()},
            self.passed_over | other.passed_over,
            Counter({name: self.columns[name] + other.columns[name] for name in [*self.columns, *other.columns]}),
            self.zeros + other.zeros,
            self.reservoir + other.reservoir,
            self.counted + other.counted,
        )


def joined(a: Packing, b: Packing) -> Packing:
    return a[0] * (a[0] == b[0]), min(a[1], b[1]), max(a[2], b[2])


def union(a: Array, b: Array) -> Array:
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        few, many = (a, b) if isinstance(a, np.ndarray) else (b, a)
        lexicon = Lexicon(few.tolist() if isinstance(few, np.ndarray) else (), len(a) + len(b))
        for words in (many,) if isinstance(few, np.ndarray) else (a, b):
            lexicon.add(words)
        both = lexicon.words()
    elif (a.dtype == object) != (b.dtype == object):  # ids of which only some are too wide for numbers
        a, b = np.array(spell(a), object), np.array(spell(b), object)
        return union(np.sort(a), np.sort(b))
    elif len(a) == len(b) and (a == b).all():
        return a
    else:
        both = distinct(np.concatenate([a, b]), runs=True)
    if len(both) > MAX_LEVELS:
        raise BigGLMMError(f"A column has more than {MAX_LEVELS:,} levels, which is the limit. Group them.")
    return both


def in_order(levels: Array | pa.Array) -> Array:
    """Arrow orders words by their bytes, which in UTF-8 is Python's order."""
    return levels if isinstance(levels, np.ndarray) else np.array(levels.sort().to_pylist(), object)
