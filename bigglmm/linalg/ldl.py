"""Supernodal LDL' factors, and the selected inverse of Takahashi, Fagan and Chen (1973).

Runs of small supernodes go to compiled loops, and each large one between them to BLAS. Constraints make some pivots
negative. Each comes after the unknowns that it involves, so no pivoting is needed.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from bigglmm.arrays import Floats, Ints
from bigglmm.kernels import panels
from bigglmm.linalg.factor import NotPositive, log_product
from bigglmm.linalg.indexing import ranks
from bigglmm.linalg.large_panels import Panel, factor_panel, has_pivots_above, invert_panel
from bigglmm.linalg.leaves import Leaves
from bigglmm.linalg.scheduling import TreeSchedule, split_tree
from bigglmm.linalg.supernodes import CONSTRAINT, UNKNOWN, Elimination

_LARGE = 50_000  # multiplications of one supernode, from which BLAS repays the calls from Python
_BLAS_GAIN = 20  # how many of its multiplications cost as much as one of a plain loop
# One compiled sweep along the panels' rows solves best for few right sides, if the typical supernode is wide.
_FEW_SIDES = 10
_WIDE = 8  # columns
_SHARED = 3e7  # the work from which threads repay their turns at the GIL
_NO_BLOCK = np.empty((0, 0))
_NO_LEAST_PIVOTS = np.empty(0)


def _square_in(space: Floats, n: int) -> Floats:
    """Return an (n, n) view of reused space. Fresh memory for each supernode would cost a fault for every page."""
    return space[: n * n].reshape(n, n)


class SupernodalPattern:
    """The `Pattern` of a sparse LDL' factor. `stages` gives each row's stage, if there are constraints.

    Attributes:
        order, rank: The unknowns in the order of elimination, and each one's position in it.
        unknowns: The unknown for each of the supernodes' `rows`.
        diagonal: Where each unknown's pivot is stored.
        large: The supernodes that go to BLAS.
        negative: For each of those, its columns that are constraints.
        height: The most rows of any supernode.
        largest_update: The most rows below the square of a large supernode.
        work: The cost of a factor, as multiplications of a plain loop.
    """

    def __init__(self, elimination: Elimination, stages: Ints | None = None) -> None:
        if stages is None:
            stages = np.full(len(elimination.order), UNKNOWN, np.int8)
        self.order, self.supernodes, self.n_leaves = elimination.supernodes(stages)
        self.leaves = Leaves(self.supernodes, self.n_leaves) if self.n_leaves else None
        self.rank = ranks(self.order)
        self.size = int(self.supernodes.offsets[-1])
        self.unknowns = self.order.astype(np.int32)[self.supernodes.rows]
        self._signs = 1 - 2 * (stages == CONSTRAINT).view(np.int8)

        width = np.diff(self.supernodes.first).astype(float)
        height = np.diff(self.supernodes.starts).astype(float)
        is_large = (width - 1) * height * height > _LARGE
        self.large = np.flatnonzero(is_large).tolist()
        self.negative = self._negative_columns(stages)
        self.height = int(height.max(initial=0))
        self.largest_update = int((height - width)[is_large].max(initial=0))

        # A supernode costs its arithmetic, and then the scattering of its update.
        costs = width * (height * height - height * width + width * width / 3) / np.where(is_large, _BLAS_GAIN, 1)
        costs = (costs + height * height) / 2
        self.work = float(costs.sum())
        self._costs = costs if self.work > _SHARED else None
        self.schedule = TreeSchedule((), [range(self.n_leaves, self.supernodes.n)])
        everything = np.arange(len(self.order))
        self.diagonal = self.locate(everything, everything)

    def _negative_columns(self, stages: Ints) -> dict[int, slice]:
        """Return, for each large supernode, the slice of its columns that are constraints.

        A supernode's columns are sorted by stage, so counting the earlier stages gives the ends of the slice.
        """
        if not self.large:
            return {}
        stages = stages[self.order]
        firsts = self.supernodes.first[:-1]
        starts = np.add.reduceat(stages < CONSTRAINT, firsts, dtype=int)[self.large].tolist()
        stops = np.add.reduceat(stages <= CONSTRAINT, firsts, dtype=int)[self.large].tolist()
        return {s: slice(start, stop) for s, start, stop in zip(self.large, starts, stops, strict=True)}

    def share_among_threads(self, threads: int, serial_blas: Callable[[], AbstractContextManager[object]]) -> None:
        """Factor and invert on several threads from now on, if that pays. `serial_blas` keeps BLAS to one meanwhile."""
        if threads <= 1 or self._costs is None:
            return
        split = split_tree(self.supernodes, self.n_leaves, self._costs, threads)
        if split is not None:
            self.schedule = split._replace(serial_blas=serial_blas)

    def locate(self, i: Ints, j: Ints) -> Ints:
        out = np.empty(len(i), np.int64)
        panels.locate(*self.supernodes, self.rank[i], self.rank[j], out)
        return out

    def panel(self, s: int, values: Floats) -> Panel:
        """Return the views of supernode s in the values of a factor or of an inverse."""
        width = self.supernodes.width(s)
        rows = values[self.supernodes.offsets[s] : self.supernodes.offsets[s + 1]].reshape(-1, width)
        return Panel(rows[:width].T, rows[width:].T)

    def large_in(self, run: range) -> list[int]:
        """Return the large supernodes within a run."""
        return self.large[bisect_left(self.large, run.start) : bisect_left(self.large, run.stop)]

    def factor(self, values: Floats, drop: float = 0.0) -> LDL:
        """Factor the matrix, overwriting its values.

        A pivot of at most `drop` times its entry on the diagonal becomes infinite, which removes its column.
        """
        if drop:
            least_pivots = drop * values[self.diagonal[self.order]]
            self._eliminate([range(self.supernodes.n)], values, self.supernodes.offsets, values, least_pivots)
        else:
            if self.leaves is not None:
                self.leaves.eliminate(values)
            self._eliminate_subtrees(values)
            self._eliminate(self.schedule.top, values, self.supernodes.offsets, values)
        factor = LDL(self, values)
        if not self._has_right_signs(factor.pivots):
            raise NotPositive
        return factor

    def _has_right_signs(self, pivots: Floats) -> bool:
        """Return whether the pivots show a matrix that is positive definite within its constraints.

        Usually each constraint has a negative pivot, and all others are positive. With negative weights the matrix may
        be definite only within the constraints. Some signs then change places, but the number of each stays the same.
        """
        if (pivots * self._signs > 0).all():
            return True
        return bool((np.abs(pivots) > 0).all() and np.sign(pivots).sum() == self._signs.sum())

    def _eliminate_subtrees(self, values: Floats) -> None:
        """Eliminate each thread's subtrees.

        All of them update the top of the tree. The first thread does so in place, and each other in a copy of the
        top's panels, which is added afterwards in a fixed order.
        """
        schedule = self.schedule
        if not schedule.subtrees:
            return
        offsets = self.supernodes.offsets
        top = np.array([run.start for run in schedule.top], int)
        copy_ends = np.append(0, np.cumsum(offsets[top + 1] - offsets[top]))

        def eliminate(thread: int) -> Floats:
            if thread == 0:
                self._eliminate(schedule.subtrees[thread], values, offsets, values)
                return values
            copy_offsets = offsets.copy()
            copy_offsets[top] = copy_ends[:-1]
            copy = np.zeros(copy_ends[-1])
            self._eliminate(schedule.subtrees[thread], values, copy_offsets, copy)
            return copy

        for copy in schedule.map(eliminate)[1:]:
            for k, s in enumerate(top):
                values[offsets[s] : offsets[s + 1]] += copy[copy_ends[k] : copy_ends[k + 1]]

    def _eliminate(
        self,
        runs: Sequence[range],
        values: Floats,
        offsets: Ints,
        beyond: Floats,
        least_pivots: Floats = _NO_LEAST_PIVOTS,
    ) -> None:
        """Factor some runs of supernodes in place in `values`.

        Their updates to supernodes after the run go to `beyond`, which is `values` or a thread's copy of the top of the
        tree. `offsets` says where each panel starts in the array that has it. If `least_pivots` is given, a column
        whose pivot is at or below its value there is removed.
        """
        supernodes = self.supernodes._replace(offsets=offsets)
        targets = np.empty(self.height, np.int64)
        space = np.empty(self.largest_update**2)
        for run in runs:
            # The compiled loop starts by scattering the update of the large supernode before it, if there is one.
            low = run.start
            update = _NO_BLOCK
            for s in self.large_in(run):
                panels.eliminate(*supernodes, low, s, values, update, least_pivots, targets, run.stop, beyond)
                panel = self.panel(s, values)
                columns = slice(supernodes.first[s], supernodes.first[s + 1])
                if len(least_pivots) and not has_pivots_above(panel, least_pivots[columns]):
                    low = s  # only the compiled loop can remove a column
                    update = _NO_BLOCK
                else:
                    update = _square_in(space, panel.rest.shape[1])
                    factor_panel(panel, self.negative[s], update)
                    low = s if update.size else s + 1
            panels.eliminate(*supernodes, low, run.stop, values, update, least_pivots, targets, run.stop, beyond)


class LDL:
    """The `Factorization` of a sparse matrix. `pivots` is D, in the unknowns' original order."""

    def __init__(self, pattern: SupernodalPattern, values: Floats) -> None:
        self._pattern = pattern
        self._values = values
        self.pivots = values[pattern.diagonal]

    @cached_property
    def logdet(self) -> float:
        return log_product(self.pivots)

    @cached_property
    def inverse(self) -> Floats:
        return self.invert()

    def invert(self) -> Floats:
        """Return `inverse` without keeping it. It is filled from the top of the tree down."""
        schedule = self._pattern.schedule
        inverse = np.zeros(len(self._values))
        self._invert_runs(schedule.top, inverse)
        schedule.map(lambda thread: self._invert_runs(schedule.subtrees[thread], inverse))
        if self._pattern.leaves is not None:
            self._pattern.leaves.invert(self._values, inverse)
        return inverse

    def _invert_runs(self, runs: Sequence[range], inverse: Floats) -> None:
        pattern = self._pattern
        targets = np.empty(pattern.height, np.int64)
        space = np.empty(pattern.largest_update**2)
        for run in reversed(runs):
            high = run.stop
            for s in reversed(pattern.large_in(run)):
                # The compiled loop does the small supernodes above s, and then gathers what s needs of the inverse.
                panel = pattern.panel(s, self._values)
                later_inverse = _square_in(space, panel.rest.shape[1])
                low = s if later_inverse.size else s + 1
                panels.invert(*pattern.supernodes, low, high, self._values, inverse, later_inverse, targets)
                invert_panel(panel, pattern.negative[s], later_inverse, pattern.panel(s, inverse))
                high = s
            panels.invert(*pattern.supernodes, run.start, high, self._values, inverse, _NO_BLOCK, targets)

    def solve(self, right: Floats) -> Floats:
        pattern = self._pattern
        b = np.array(right, float, order="C")
        # Each branch substitutes forward with L and then back with D L'. A kernel goes back if its range is reversed.
        if b.shape[1] <= _FEW_SIDES and pattern.size > _WIDE * len(pattern.unknowns):
            part = np.empty((b.shape[1], pattern.height))
            panels.substitute_wide(*self._layout, 0, pattern.supernodes.n, self._values, b, part)
            panels.substitute_wide(*self._layout, pattern.supernodes.n, 0, self._values, b, part)
        elif b.shape[1] == 1 and pattern.leaves is not None:
            pattern.leaves.substitute(pattern.unknowns, self._values, b.reshape(-1), backward=False)
            self._substitute(pattern.n_leaves, b)
            pattern.leaves.substitute(pattern.unknowns, self._values, b.reshape(-1), backward=True)
        else:
            self._substitute(0, b)
        return b

    @property
    def _layout(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The first arguments of the compiled substitutions."""
        supernodes = self._pattern.supernodes
        return supernodes.first, supernodes.starts, supernodes.offsets, self._pattern.unknowns

    def _substitute(self, first: int, b: Floats) -> None:
        """Substitute forward through the supernodes from `first` on, and then back."""
        pattern = self._pattern
        layout = self._layout
        offsets = pattern.supernodes.offsets
        large = [s for s in pattern.large if (offsets[s + 1] - offsets[s]) * b.shape[1] > _LARGE // 4]
        # A run of small supernodes starts at each of these, and ends at the next large one or at the last of all.
        lows = [first, *(s + 1 for s in large)]

        # Forward, solving with L.
        for low, s in zip(lows, large, strict=False):
            panels.substitute(*layout, low, s, self._values, b)
            square, rest = pattern.panel(s, self._values)
            columns, below = self._unknowns_of(s)
            solved = blas.dtrsm(1.0, square, b[columns], trans_a=True, diag=True)
            b[columns] = solved
            b[below] -= rest.T @ solved
        panels.substitute(*layout, lows[-1], pattern.supernodes.n, self._values, b)

        # Backward, solving with D L'.
        panels.substitute(*layout, pattern.supernodes.n, lows[-1], self._values, b)
        for low, s in zip(reversed(lows[:-1]), reversed(large), strict=True):
            square, rest = pattern.panel(s, self._values)
            columns, below = self._unknowns_of(s)
            b[columns] = blas.dtrsm(1.0, square, b[columns] / square.diagonal()[:, None] - rest @ b[below], diag=True)
            panels.substitute(*layout, s, low, self._values, b)

    def _unknowns_of(self, s: int) -> tuple[Ints, Ints]:
        """Return the unknowns of a supernode's columns, and those of its rows below the square."""
        supernodes = self._pattern.supernodes
        unknowns = self._pattern.unknowns[supernodes.starts[s] : supernodes.starts[s + 1]]
        width = supernodes.width(s)
        return unknowns[:width], unknowns[width:]

    def root_times(self, z: Floats) -> Floats:
        """Return L D^(1/2) z, whose covariance is the matrix if the vector z is standard normal."""
        pattern = self._pattern
        supernodes = pattern.supernodes
        scaled = np.sqrt(self.pivots) * z
        # Each stored entry's supernode, and its row and column within that panel.
        s = np.repeat(np.arange(supernodes.n), np.diff(supernodes.offsets))
        row, column = np.divmod(np.arange(pattern.size) - supernodes.offsets[s], np.diff(supernodes.first)[s])
        terms = np.where(row > column, self._values, 0) * scaled[pattern.unknowns[supernodes.starts[s] + column]]
        return scaled + np.bincount(pattern.unknowns[supernodes.starts[s] + row], terms, len(z))
