"""Series in time, one for each level of `by`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Array, Floats, Ints, totals
from bigglmm.covariance.base import Extension, Setting, SparseStructure
from bigglmm.covariance.clock import STEPS, Clock
from bigglmm.covariance.packing import ONE_YEAR
from bigglmm.covariance.prior import Precision
from bigglmm.covariance.reparameterization import IncrementVariance
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import CORRELATION, Parameter, variance
from bigglmm.findings import Finding
from bigglmm.findings.terms import PackedTimes, TimeStep
from bigglmm.formula.evaluate import as_number
from bigglmm.formula.functions import Option, flag
from bigglmm.formula.nodes import Column
from bigglmm.formula.terms import Factor, RandomTerm, Term
from bigglmm.limits import MAX_LEVELS, MAX_STEPS
from bigglmm.linalg.constrained import Constraints
from bigglmm.linalg.indexing import distinct
from bigglmm.values.labels import Finder

_BY = Option(None, lambda value: isinstance(value, str), "a column")
_STEP = Option(
    None,
    lambda value: (type(value) is int and 0 < value < 2**62) or value in STEPS,
    'a whole number above 0, or for dates "second", "minute", "hour", "day", "week", "month", "quarter" or "year"',
)


def _innovation(rho: float) -> tuple[float, float]:
    """1 - rho, to which a step's variance is proportional near 1, and its derivative."""
    return 1 - rho, -1.0


class Temporal(SparseStructure):
    """Levels are sorted by series, which is `blocks`, and then by `steps`."""

    arguments = ("t",)
    options = {"by": _BY, "step": _STEP}
    domain = "times"
    steps: Ints

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        times = setting.levels[-1]
        options = self.term.options
        self.clock = Clock.fit(self.term.columns[0], times, options["step"], options.get("packed"))
        self.notes += self._clock_notes(times)
        self.groups = distinct(setting.levels[0]) if len(setting.levels) > 1 else np.zeros(1, np.int64)
        self._finder = Finder(self.groups)
        self.span = int(self.clock.steps(times).max()) + 1

    def _clock_notes(self, times: Array) -> Iterator[Finding]:
        """Say how dates were read, and how long a step is."""
        clock = self.clock
        if clock.packing is not None and clock.packing.form == ONE_YEAR:
            return
        if clock.packing is not None:
            yield PackedTimes(clock.column, clock.packing.form)
        if clock.unit is not None or clock.packing is not None:
            has_only_quarters = clock.name == "month" and not (clock.steps(times) % 3).any()
            yield TimeStep(self.name, clock.name, has_only_quarters)

    def next_times(self, count: int) -> Array:
        return self.clock.times(self.span + np.arange(count))

    def _place(self, levels: tuple[Array, ...]) -> tuple[Ints, Ints]:
        steps = self.clock.steps(levels[-1])
        return (self._finder(levels[0]).astype(np.int64) if len(levels) > 1 else np.zeros_like(steps)), steps

    def _settle(self, numbers: Ints) -> None:
        self._numbers, self.size = numbers, len(numbers)
        self.blocks, self.steps = np.divmod(numbers, self.span)
        self.index = self.locate(self.setting.levels)
        self.labels = (self.groups[self.blocks], self.clock.times(self.steps))[-len(self.setting.levels) :]

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        series, steps = self._place(levels)
        at = np.searchsorted(self._numbers, series * self.span + steps).clip(max=self.size - 1)
        return np.where((self.blocks[at] == series) & (self.steps[at] == steps), at, -1)


class Autoregression(Temporal):
    """Only the times that occur are levels: across a gap of d steps the correlation is rho^d."""

    keyword = "ar1"
    contains = {"iid": 0}

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        series, steps = self._place(setting.levels)
        self._settle(distinct(series * self.span + steps))
        self._links = np.flatnonzero(np.diff(self.blocks) == 0)
        if not len(self._links):
            raise BigGLMMError(f"No series of {self.name} has two times, so rho cannot be estimated. Use (1 | g).")
        self._gaps = np.diff(self.steps)[self._links]
        most, start = (1 - 1e-5) ** (1 / self._gaps.min()), 0.5 ** (1 / np.median(self._gaps))
        least = -most if (self._gaps % 2).any() else 0.0  # even gaps cannot tell the sign
        tried = np.tanh(np.linspace(-2.6, 2.6, 17))  # correlations across the shortest gap, from -0.99 to 0.99
        grid = tuple(rho for r in tried if (rho := np.sign(r) * abs(r) ** (1 / self._gaps.min())) >= least)
        # A walk's steps may be as large as any other effect, and its variance is theirs over 1 - rho^2.
        sigma2 = variance("sigma2", setting.unit)._replace(upper=1e9 * setting.unit)
        self.parameters = [sigma2, Parameter("rho", CORRELATION, least, most, start, grid, multimodal=True)]
        if len(self.groups) == 1:  # several series tend instead to an intercept each, of finite variance
            self.reparameterization = IncrementVariance(sigma2.lower, _innovation)

    def mean_is_unbounded(self, theta: Floats) -> bool:
        return len(self.groups) == 1 and theta[0] > self.parameters[0].lower and theta[1] >= self.parameters[1].upper

    def describe_boundary(self, theta: Floats) -> str:
        if not self.setting.centred:
            return ""
        return (
            f"{self.name} has become a random walk, whose steps have variance {theta[0] * (1 - theta[1] ** 2):.6g}. "
            "Its effects sum to zero, and sigma2 itself has no bound. rw1 fits that model directly."
        )

    def constraints(self) -> Constraints | None:
        if not self.setting.centred:
            return None
        rows = sparse.csr_matrix(np.full((1, self.size), self.size**-0.5))
        return Constraints(rows, np.zeros(1, np.int64), np.array([1 / (1 - self.parameters[1].upper ** 2)]))

    def entries(self) -> tuple[Ints, Ints]:
        own = np.arange(self.size)
        return np.append(own, self._links), np.append(own, self._links + 1)

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        r, slope = theta[1] ** self._gaps, self._gaps * theta[1] ** (self._gaps - 1)
        inverse = 1 / ((1 - r) * (1 + r))

        def spread(own: Floats) -> Floats:
            return totals(self._links, own, self.size) + totals(self._links + 1, own, self.size)

        derivative = np.append(spread(2 * r * slope * inverse**2), -(1 + r * r) * slope * inverse**2)
        return np.append(1 + spread(r * r * inverse), -r * inverse), {1: derivative}

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        series, steps = self._place(levels)
        after = np.searchsorted(self._numbers, series * self.span + steps.clip(0, self.span))
        sides = np.array([after - 1, after])
        at = sides.clip(0, self.size - 1)
        a, b = np.where((sides == at) & (self.blocks[at] == series), theta[1] ** np.abs(self.steps[at] - steps), 0)
        joint = 1 - (a * b) ** 2
        weights = np.append(a * (1 - b * b) / joint, b * (1 - a * a) / joint)
        matrix = sparse.csr_matrix((weights, (np.tile(np.arange(len(steps)), 2), at.ravel())), (len(steps), self.size))
        return Extension(matrix, theta[0] * (1 - a * a) * (1 - b * b) / joint)


class RandomWalk(Temporal):
    """Every step from the first to the last is a level of every series."""

    keyword = "rw1"
    options = {**Temporal.options, "scale": flag(False)}
    intrinsic = True
    order = 1

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        n = self.span
        if n <= self.order:
            raise BigGLMMError(f"{self.name} needs at least {self.order + 1} steps of time, and has {n}.")
        most = MAX_STEPS if self.order == 1 else 20_000  # a longer second-order walk is singular in float64
        if n > most or n * len(self.groups) > MAX_LEVELS:
            raise BigGLMMError(
                f"{self.name} spans {n:,} steps in {len(self.groups):,} series; the limits are {most:,} steps and "
                f"{MAX_LEVELS:,} levels. Give a longer step=, or store dates as dates."
            )
        self._settle(np.arange(n * len(self.groups)))
        stencil = [-1.0, 1.0] if self.order == 1 else [1.0, -2.0, 1.0]
        differences = sparse.diags(stencil, range(self.order + 1), (n - self.order, n))
        self._R = sparse.triu(differences.T @ differences).tocoo()
        self._typical = n / 6 if self.order == 1 else max(n**3 / 420, 0.1)
        self._scale = float(np.exp(np.log(self._variances).mean())) if self.term.options["scale"] else 1.0
        self.parameters = [variance("sigma2", setting.unit * self._scale / self._typical)]
        self.parameters[0] = self.parameters[0]._replace(upper=1e6 * setting.unit * max(self._scale, 1))

    @cached_property
    def _variances(self) -> Floats:
        system = Precision(self.span, self._R.row, self._R.col, self._held(1, 1.0))
        return system.variances(self._R.data)

    def _held(self, series: int, scale: float) -> Constraints:
        t = np.arange(self.span) - (self.span - 1) / 2
        basis = np.array([np.ones(self.span), t][: self.order])
        rows = sparse.kron(sparse.identity(series), basis / np.linalg.norm(basis, axis=1)[:, None], "csr")
        pins = (self.span * np.arange(series)[:, None] + [0, self.span - 1][: self.order]).ravel()
        return Constraints(rows, pins, np.full(len(pins), scale / self._typical))

    def entries(self) -> tuple[Ints, Ints]:
        starts = self.span * np.arange(len(self.groups))[:, None]
        return (starts + self._R.row).ravel(), (starts + self._R.col).ravel()

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        return np.tile(self._R.data * self._scale, len(self.groups)), {}

    def constraints(self) -> Constraints | None:
        return self._held(len(self.groups), self._scale)

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """The walk goes on from its nearer end. A new series has mean 0 and the prior's variance."""
        series, steps = self._place(levels)
        end = steps.clip(0, self.span - 1)
        h, known = np.abs(steps - end).astype(float), series >= 0
        slope = h * (self.order == 2)
        inner = (end - np.sign(steps - end)).clip(0, self.span - 1)
        weights = np.append(1 + slope, -slope)
        rows, columns = np.tile(np.arange(len(steps)), 2), np.append(end, inner)
        left = h if self.order == 1 else h * (h + 1) * (2 * h + 1) / 6
        if not known.all():
            system = Precision(self.span, self._R.row, self._R.col, self._held(1, 1.0))
            between = system.factor(self._R.data).inverse[system.pattern.locate(end, inner)]
            own = (1 + slope) ** 2 * self._variances[end] + slope**2 * self._variances[inner]
            left = left + ~known * (own - 2 * slope * (1 + slope) * between)
        columns = columns + np.tile(series.clip(0) * self.span, 2)
        matrix = sparse.csr_matrix((weights * np.tile(known, 2), (rows, columns)), (len(steps), self.size))
        return Extension(matrix, theta[0] / self._scale * left)


class SecondOrderWalk(RandomWalk):
    keyword = "rw2"
    order = 2

    @classmethod
    def fixed_terms(cls, term: RandomTerm) -> tuple[Term, ...]:
        """The walk itself has no straight line."""
        return ((Factor(term.columns[0], Column(term.columns[0])),),)

    def trend(self) -> Floats | None:
        times = as_number(self.labels[-1], Column(self.term.columns[0]))
        return times - times.mean()
