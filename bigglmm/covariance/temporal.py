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
from bigglmm.covariance.precision import PrecisionPattern
from bigglmm.covariance.reparameterization import IncrementVariance
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import CORRELATION, Parameter, variance
from bigglmm.findings import Finding
from bigglmm.findings.terms import PackedTimes, TimeStep
from bigglmm.formula.evaluate import as_number
from bigglmm.formula.functions import Option, flag
from bigglmm.formula.nodes import Apply, Column, Literal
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

# Correlations across the shortest gap of an autoregression: the largest allowed, and those tried, from -0.99 to 0.99.
_MAX_CORRELATION = 1 - 1e-5
_TRIED_CORRELATIONS = np.tanh(np.linspace(-2.6, 2.6, 17))
# The upper bounds of sigma2, in the unit of eta's variance. A walk's steps may be as large as any other effect, and an
# autoregression that tends to a walk has their variance over 1 - rho^2.
_LARGEST_WALK = 1e6
_LARGEST_AUTOREGRESSION = 1e9
_MAX_SECOND_ORDER_STEPS = 20_000  # a longer second-order walk is singular in float64


def _innovation_share(rho: float) -> tuple[float, float]:
    """Return 1 - rho, to which a step's variance is proportional near 1, and its derivative."""
    return 1 - rho, -1.0


class Temporal(SparseStructure):
    """A structure over times, whose levels are sorted by series and then by time.

    `groups` are the values of `by`, and `blocks` has each level's series among those. `steps` has each level's time,
    counted by the `clock` from 0 up to `span`.
    """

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

    def series_and_steps(self, levels: tuple[Array, ...]) -> tuple[Ints, Ints]:
        """Return each level's series, or -1 for a new one, and its step, which may lie outside the span."""
        steps = self.clock.steps(levels[-1])
        series = self._finder(levels[0]).astype(np.int64) if len(levels) > 1 else np.zeros_like(steps)
        return series, steps

    def _set_levels(self, keys: Ints) -> None:
        """Make these the levels, each given as series * span + step, in rising order."""
        self._keys = keys
        self.size = len(keys)
        self.blocks, self.steps = np.divmod(keys, self.span)
        self.index = self.locate(self.setting.levels)
        times = self.clock.times(self.steps)
        self.labels = (self.groups[self.blocks], times) if len(self.setting.levels) > 1 else (times,)

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        series, steps = self.series_and_steps(levels)
        position = np.searchsorted(self._keys, series * self.span + steps).clip(max=self.size - 1)
        return np.where((self.blocks[position] == series) & (self.steps[position] == steps), position, -1)

    def _weights_on_two(self, weights: Floats, fitted: Ints) -> sparse.csr_matrix:
        """Return the matrix of an `Extension` in which each new level rests on two fitted ones. Both are (2, n_new)."""
        n_new = weights.shape[1]
        return sparse.csr_matrix((weights.ravel(), (np.tile(np.arange(n_new), 2), fitted.ravel())), (n_new, self.size))


class Autoregression(Temporal):
    """A stationary first-order autoregression. theta is its marginal variance sigma2, and rho.

    Only the times that occur are levels: across a gap of d steps the correlation is rho^d.
    """

    keyword = "ar1"
    contains = {"iid": 0}

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        series, steps = self.series_and_steps(setting.levels)
        self._set_levels(distinct(series * self.span + steps))
        self._links = np.flatnonzero(np.diff(self.blocks) == 0)  # the levels that have a next one in their series
        if not len(self._links):
            raise BigGLMMError(f"No series of {self.name} has two times, so rho cannot be estimated. Use (1 | g).")
        self._gaps = np.diff(self.steps)[self._links]
        sigma2 = variance("sigma2", setting.effect_unit)._replace(upper=_LARGEST_AUTOREGRESSION * setting.effect_unit)
        self.parameters = [sigma2, self._rho_parameter()]
        if len(self.groups) == 1:  # several series tend instead to an intercept each, of finite variance
            self.reparameterization = IncrementVariance(sigma2.lower, _innovation_share)

    def _rho_parameter(self) -> Parameter:
        """Return rho, which starts at a correlation of a half across the typical gap."""
        # The constants are correlations across the shortest gap, and this power takes them to one step.
        power = 1 / self._gaps.min()
        upper = _MAX_CORRELATION**power
        lower = -upper if (self._gaps % 2).any() else 0.0  # even gaps cannot tell the sign
        tried = [np.sign(correlation) * abs(correlation) ** power for correlation in _TRIED_CORRELATIONS]
        grid = tuple(rho for rho in tried if rho >= lower)
        start = 0.5 ** (1 / np.median(self._gaps))
        return Parameter("rho", CORRELATION, lower=lower, upper=upper, start=start, grid=grid, multimodal=True)

    def mean_is_unbounded(self, theta: Floats) -> bool:
        sigma2, rho = theta
        return len(self.groups) == 1 and sigma2 > self.parameters[0].lower and rho >= self.parameters[1].upper

    def describe_boundary(self, theta: Floats) -> str:
        if not self.setting.centred:
            return ""
        sigma2, rho = theta
        return (
            f"{self.name} has become a random walk, whose steps have variance {sigma2 * (1 - rho**2):.6g}. "
            "Its effects sum to zero, and sigma2 itself has no bound. rw1 fits that model directly."
        )

    def constraints(self) -> Constraints | None:
        if not self.setting.centred:
            return None
        rows = sparse.csr_matrix(np.full((1, self.size), self.size**-0.5))
        step_precision = 1 / (1 - self.parameters[1].upper ** 2)
        return Constraints(rows, np.zeros(1, np.int64), np.array([step_precision]))

    def entries(self) -> tuple[Ints, Ints]:
        diagonal = np.arange(self.size)
        return np.append(diagonal, self._links), np.append(diagonal, self._links + 1)

    def _at_both_ends(self, values: Floats) -> Floats:
        """Return each level's sum of the values of its links."""
        return totals(self._links, values, self.size) + totals(self._links + 1, values, self.size)

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        rho = theta[1]
        r = rho**self._gaps  # the correlation across each link
        dr = self._gaps * rho ** (self._gaps - 1)
        step_precision = 1 / ((1 - r) * (1 + r))
        Q = np.append(1 + self._at_both_ends(r * r * step_precision), -r * step_precision)
        dQ = np.append(self._at_both_ends(2 * r * dr * step_precision**2), -(1 + r * r) * dr * step_precision**2)
        return Q, {1: dQ}

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """Regress each new level on the fitted ones just before and just after it in its series."""
        sigma2, rho = theta
        series, steps = self.series_and_steps(levels)
        # Row 0 of these (2, n_new) arrays is the level before, and row 1 the level after. One that the series lacks
        # gets a correlation of 0.
        following = np.searchsorted(self._keys, series * self.span + steps.clip(0, self.span))
        wanted = np.array([following - 1, following])
        fitted = wanted.clip(0, self.size - 1)
        exists = (wanted == fitted) & (self.blocks[fitted] == series)
        before, after = np.where(exists, rho ** np.abs(self.steps[fitted] - steps), 0)  # the two correlations
        determinant = 1 - (before * after) ** 2
        weights = np.array([before * (1 - after * after), after * (1 - before * before)]) / determinant
        variances = sigma2 * (1 - before * before) * (1 - after * after) / determinant
        return Extension(self._weights_on_two(weights, fitted), variances)


class RandomWalk(Temporal):
    """A walk whose differences of some `order` are independent. theta is their variance, unless scale=True.

    Every step from the first to the last is a level of every series. Each series is constrained to have no part in
    the polynomials below that order, which are the null space of its precision R.
    """

    keyword = "rw1"
    options = {**Temporal.options, "scale": flag(False)}
    intrinsic = True
    order = 1

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        n = self.span
        if n <= self.order:
            raise BigGLMMError(f"{self.name} needs at least {self.order + 1} steps of time, and has {n}.")
        max_steps = MAX_STEPS if self.order == 1 else _MAX_SECOND_ORDER_STEPS
        if n > max_steps or n * len(self.groups) > MAX_LEVELS:
            raise BigGLMMError(
                f"{self.name} spans {n:,} steps in {len(self.groups):,} series; the limits are {max_steps:,} steps and "
                f"{MAX_LEVELS:,} levels. Give a longer step=, or store dates as dates."
            )
        self._set_levels(np.arange(n * len(self.groups)))
        # R for one series is the cross-product of the matrix that takes differences.
        stencil = [-1.0, 1.0] if self.order == 1 else [1.0, -2.0, 1.0]
        differences = sparse.diags(stencil, range(self.order + 1), (n - self.order, n))
        self._R = sparse.triu(differences.T @ differences).tocoo()
        # About the mean variance of a constrained walk with unit differences.
        self._typical_variance = n / 6 if self.order == 1 else max(n**3 / 420, 0.1)
        # With scale=True, R is multiplied so that the geometric mean of the walk's variances is 1.
        self._scale = float(np.exp(np.log(self._variances).mean())) if self.term.options["scale"] else 1.0
        sigma2 = variance("sigma2", setting.effect_unit * self._scale / self._typical_variance)
        self.parameters = [sigma2._replace(upper=_LARGEST_WALK * setting.effect_unit * max(self._scale, 1))]

    def _one_series(self) -> PrecisionPattern:
        """Return the pattern of R for one series."""
        return PrecisionPattern(self.span, self._R.row, self._R.col, self._constraints(n_series=1, scale=1.0))

    @cached_property
    def _variances(self) -> Floats:
        """The variance at each step of a walk with unit differences."""
        return self._one_series().variances(self._R.data)

    def _constraints(self, n_series: int, scale: float) -> Constraints:
        """Return the constraints of `n_series` series, each of which has the precision `scale` times R.

        Each series sums to 0, and one of the second order has no slope either. Its first step is a pin, and in the
        second order so is its last.
        """
        t = np.arange(self.span) - (self.span - 1) / 2
        polynomials = np.array([np.ones(self.span), t][: self.order])
        rows = sparse.kron(sparse.identity(n_series), polynomials / np.linalg.norm(polynomials, axis=1)[:, None], "csr")
        ends = [0, self.span - 1][: self.order]
        pins = (self.span * np.arange(n_series)[:, None] + ends).ravel()
        return Constraints(rows, pins, np.full(len(pins), scale / self._typical_variance))

    def entries(self) -> tuple[Ints, Ints]:
        starts = self.span * np.arange(len(self.groups))[:, None]
        return (starts + self._R.row).ravel(), (starts + self._R.col).ravel()

    def precision(self, theta: Floats) -> tuple[Floats, dict[int, Floats]]:
        return np.tile(self._R.data * self._scale, len(self.groups)), {}

    def constraints(self) -> Constraints | None:
        return self._constraints(len(self.groups), self._scale)

    def difference_variance(self, theta: Floats) -> float:
        """Return the variance of the walk's differences."""
        return theta[0] / self._scale

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        """Continue the walk from its nearer end. A new series has mean 0 and the prior's variance."""
        series, steps = self.series_and_steps(levels)
        is_known = series >= 0
        end = steps.clip(0, self.span - 1)
        inner = (end - np.sign(steps - end)).clip(0, self.span - 1)  # the step before that end
        horizon = np.abs(steps - end).astype(float)
        # The forecast is the end plus `slope` times the last difference.
        if self.order == 1:
            slope = np.zeros(len(horizon))
            variances = horizon
        else:
            slope = horizon
            variances = horizon * (horizon + 1) * (2 * horizon + 1) / 6
        # A new series has no fitted end, so the prior variance of that forecast is added.
        if not is_known.all():
            between = self._one_series().covariances(self._R.data, end, inner)
            of_forecast = (1 + slope) ** 2 * self._variances[end] + slope**2 * self._variances[inner]
            of_forecast -= 2 * slope * (1 + slope) * between
            variances = variances + np.where(is_known, 0, of_forecast)
        weights = np.array([1 + slope, -slope]) * is_known
        fitted = np.array([end, inner]) + series.clip(0) * self.span
        return Extension(self._weights_on_two(weights, fitted), self.difference_variance(theta) * variances)


class SecondOrderWalk(RandomWalk):
    """The walk of the second order. It has no straight line, and so brings one into the fixed terms."""

    keyword = "rw2"
    order = 2

    @classmethod
    def fixed_terms(cls, term: RandomTerm) -> tuple[Term, ...]:
        """Return the time, multiplied by the term's slope if it has one. A time within that slope is squared."""
        time = Factor(term.columns[0], Column(term.columns[0]))
        if time not in term.slope:
            return ((time, *term.slope),)
        square = Apply("**", (time.node, Literal(2)), text=f"{time.name} ^ 2")
        return ((Factor(f"I({square.text})", square), *(factor for factor in term.slope if factor != time)),)

    def trend(self) -> Floats | None:
        times = as_number(self.labels[-1], Column(self.term.columns[0]))
        return times - times.mean()
