"""Checks of a fit against its rows, in one streamed pass."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats, Ints
from bigglmm.design import response
from bigglmm.design.reading import label_of
from bigglmm.design.tally import union
from bigglmm.effects.graph import Neighbours
from bigglmm.errors import BigGLMMError
from bigglmm.inference.cautions import widenings
from bigglmm.inference.evidence import checked_column
from bigglmm.model.families.base import Family, Observed, select
from bigglmm.model.formula.nodes import Column, Node
from bigglmm.model.labels import Finder
from bigglmm.prediction.entries import coded
from bigglmm.prediction.prediction import sizes
from bigglmm.prediction.predictor import Predictor
from bigglmm.prediction.remarks import Remarks
from bigglmm.prediction.streaming import open_rows, used_rows
from bigglmm.runtime import Executor
from bigglmm.sources.batches import Batch
from bigglmm.sources.partitions import Partition
from bigglmm.sources.source import Source
from bigglmm.sources.types import Types
from bigglmm.system.records import Test
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_KEPT = 5000  # residuals
ALARM = 4.0  # standard deviations


@dataclass(frozen=True)
class Diagnostics:
    """table: observed against expected, by level. residuals: a uniform sample of randomised quantile residuals.

    dispersion, zeros, moran: each test's figures and its `z`; None where it does not apply. flags: what failed.
    """

    table: pd.DataFrame
    residuals: pd.DataFrame
    dispersion: dict[str, float]
    zeros: dict[str, float] | None
    moran: dict[str, float] | None
    flags: list[str]

    def __str__(self) -> str:
        tests = {"Dispersion": self.dispersion, "Zeros": self.zeros, "Moran's I": self.moran}
        lines = [
            f"{name}: " + ", ".join(f"{k} {v:.4g}" for k, v in test.items()) for name, test in tests.items() if test
        ]
        return "\n".join([*lines, *(self.flags or ["No check was flagged."]), "", self.table.to_string(max_rows=20)])

    __repr__ = __str__


class Totals(NamedTuple):
    """noise: the variance of Pearson's statistic. negative, large: the responses below 0 and above 1.

    expected, variance: of the number of zeros.
    """

    rows: float
    pearson: float
    noise: float
    negative: float
    large: float
    zeros: float
    expected: float
    variance: float


@dataclass
class _Sums:
    """totals: as in `Totals`. sample: key, mean, residual."""

    totals: Floats = field(default_factory=lambda: np.zeros(len(Totals._fields)))
    groups: dict[str, tuple[Array, Floats]] = field(default_factory=dict)
    sample: Floats = field(default_factory=lambda: np.zeros((3, 0)))

    def __add__(self, other: _Sums) -> _Sums:
        groups = self.groups | other.groups
        for name in self.groups.keys() & other.groups.keys():
            parts = self.groups[name], other.groups[name]
            levels = union(parts[0][0], parts[1][0])
            sums, find = np.zeros((4, len(levels))), Finder(levels)
            for own, values in parts:
                sums[:, find(own)] += values
            groups[name] = levels, sums
        sample = np.hstack([self.sample, other.sample])
        return _Sums(self.totals + other.totals, groups, sample[:, np.argsort(sample[0])[:_KEPT]])


@dataclass(frozen=True)
class Judged:
    """Rows beside their fitted distributions. live: those with a finite predictor. n: trials, or weights."""

    family: Family
    psi: Floats
    zeta: Floats | None
    y: Floats
    n: Floats
    copies: Floats
    live: Bools
    mu: Floats
    mean: Floats
    spread: Floats
    chance_of_zero: Floats | None

    @classmethod
    def of(cls, batch: Batch, observed: Observed, predictor: Predictor) -> Judged:
        psi, linear = predictor.solution.psi, predictor(batch, Remarks())
        family, eta = predictor.solution.model.family.on(None, linear.zeta), linear.eta
        n, y, mu, none = sizes(batch, predictor), observed.y, family.link.inverse(eta), None
        copies = np.ones(batch.n) if observed.freq is None else observed.freq
        if family.takes_trials and observed.var is not None:
            y, n = y * observed.var, n * observed.var
        with np.errstate(all="ignore"):
            mean, spread = (np.where(np.isneginf(eta), 0, own) for own in family.moments(mu, n, psi))
            if family.has_zeros and family.has_likelihood:  # averaged over the uncertainty of eta
                ends = (eta + side * np.sqrt(linear.variance) for side in (-1, 1))
                none = np.mean([np.exp(family.log_zero(end, n, psi, 0)[0]) for end in ends], axis=0)
        return cls(family, psi, linear.zeta, y, n, copies, np.isfinite(eta), mu, mean, spread, none)

    @property
    def weight(self) -> Floats | float:
        return 1.0 if self.family.takes_trials else self.n

    def totals(self) -> Totals:
        family, y, at, none = self.family, self.y, (self.mu, self.n, self.psi), self.chance_of_zero
        with np.errstate(all="ignore"):
            judged, counted = family.positive(len(y)), np.where((y == 0) & bool(family.zeros), np.nan, 1)
            centre, variance = (self.mean, self.spread) if judged is family else judged.moments(*at)
            terms: list[Array | float] = [1.0, counted * (y - centre) ** 2 / variance]
            terms += [counted * (2 + judged.kurtosis(*at)), y < 0, y > 1, y == 0]
            terms += [0.0, 0.0] if none is None else [none, none * (1 - none)]
            return Totals(*(np.nansum((term * self.copies)[self.live]) for term in terms))

    def residuals(self, rng: np.random.Generator) -> Floats:
        """The keys, means and randomised quantile residuals of those rows that have the least keys."""
        from scipy.special import ndtri

        if not (family := self.family).has_likelihood:
            return np.zeros((3, 0))
        keys = np.where(self.live, rng.exponential(size=len(self.y)) / self.copies, np.inf)
        at = np.argpartition(keys, min(_KEPT, len(keys)) - 1)[:_KEPT]
        at = at[self.live[at]]
        own, y, rest = family.on(None, select(self.zeta, at)), self.y[at], (self.mu[at], self.n[at], self.psi)
        upper = own.cdf(y, *rest)
        lower = upper * (y != 0) if family.has_zeros else upper
        if family.discrete:
            lower = own.cdf(y - family.step(self.n[at]), *rest)
        residuals = ndtri(np.clip(lower + rng.random(len(at)) * (upper - lower), 1e-16, 1 - 1e-16))
        return np.array([keys[at], self.mean[at], residuals])


def ranks(n: int, count: int) -> Ints:
    """Of n ordered values, the places of so many: evenly spaced on a normal scale, so that the tails are all there."""
    from scipy.special import ndtr, ndtri

    end = ndtri(0.5 / n)
    return (ndtr(np.linspace(end, -end, count)) * n).astype(int)


def _batch_sums(
    batch: Batch, observed: Observed, predictor: Predictor, by: list[str], rng: np.random.Generator
) -> _Sums:
    rows, groups = Judged.of(batch, observed, predictor), {}
    for name in by:
        known = batch.complete([name])
        if known.any():
            codes, levels = coded(label_of(batch.take(known), Column(name)))
            each = rows.copies * rows.weight
            columns = rows.copies, each * rows.y, each * rows.mean, each * rows.weight * rows.spread
            sums = np.array([np.bincount(codes, column[known], len(levels)) for column in columns], float)
            order = np.flatnonzero(sums[0])[np.argsort(levels[sums[0] > 0])]
            groups[name] = levels[order], sums[:, order]
    return _Sums(np.array(rows.totals()), groups, rows.residuals(rng))


def _partition_sums(
    item: tuple[int, Partition],
    predictor: Predictor,
    types: Types,
    where: Node | None,
    by: list[str],
    seed: int,
) -> _Sums:
    model, sums, rng = predictor.solution.model, _Sums(), np.random.default_rng([seed, item[0]])
    for batch, observed in used_rows(item[1], types, where, model):
        response.rows_of(observed, model.design.roles, model.family, batch.place)
        sums = sums + _batch_sums(batch, observed, predictor, by, rng)
    return sums


def moran(graph: Neighbours, levels: Array, residuals: Floats) -> dict[str, float] | None:
    """Moran's I, with its mean and variance under randomisation (Cliff and Ord, 1981)."""
    z = np.full(len(graph.ids), np.nan)
    z[Finder(graph.ids)(levels)] = residuals
    known = np.isfinite(z)
    edges, n = graph.edges[known[graph.edges].all(1)], int(known.sum())
    if n < 4 or not len(edges) or not np.nanvar(z):
        return None
    z -= np.nanmean(z)
    squares, s0, s1, s2 = (
        np.nansum(z * z),
        2.0 * len(edges),
        4.0 * len(edges),
        4.0 * (np.bincount(edges.ravel()) ** 2).sum(),
    )
    statistic, mean = n / s0 * 2 * (z[edges[:, 0]] @ z[edges[:, 1]]) / squares, -1 / (n - 1)
    kurtosis = n * np.nansum(z**4) / squares**2
    second = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0 * s0) - kurtosis * (
        (n * n - n) * s1 - 2 * n * s2 + 6 * s0 * s0
    )
    variance = second / ((n - 1) * (n - 2) * (n - 3) * s0 * s0) - mean * mean
    score = (statistic - mean) / np.sqrt(max(variance, 1e-300))
    return {
        "I": float(statistic),
        "expected": mean,
        "z": float(score),
        "pvalue": math.erfc(score / math.sqrt(2)) / 2,
    }


def _for_zeros(family: Family) -> str:
    if not family.discrete:
        amounts = "" if family.has_zeros else 'family="tweedie", or '
        return f'Try {amounts}family="gamma" with link="log" and hurdle="~ 1".'
    if family.zeros:
        return f"Add terms to {family.zeros}=" + f", or try {widenings(family)}." * bool(family.wider)
    options = [f'{name}="~ 1"' for name in family.takes_zeros] + [widenings(family)] * bool(family.wider)
    return f"Try {', '.join(options) or 'another random term'}."


def spatial(graph: Neighbours, column: str, levels: Array, residuals: Floats) -> dict[str, Test]:
    if (found := moran(graph, levels, residuals)) is None:
        return {}
    flag = f"Spatial correlation: the residuals of {column} have Moran's I {found['I']:.2f}. Add a spatial term."
    return {"moran": Test(figures=found, flag=flag * (found["z"] > ALARM - 0.5))}


def judge(solution: Solution, totals: Totals) -> dict[str, Test]:
    """The tests of dispersion and of zeros."""
    family, freedom = solution.model.family, solution.details["df_resid"]
    rows, pearson, noise, negative, large, zeros, expected, variance = map(float, totals)
    # On the fitted rows, what was estimated has used up degrees of freedom.
    left = freedom if abs(rows - solution.nobs) <= 0.05 * rows and freedom > 0 else rows
    left = max(min(left, rows - zeros * bool(family.zeros)), 1)
    ratio, z = pearson / left, (pearson - left) / math.sqrt(max(noise, 1e-300))
    remedy = f"Try {widenings(family)}, or" if family.wider else "Try another family, or"
    flag = (
        f"Overdispersion: the residuals vary {ratio:.3g} times as much as the model says. {remedy} another random term."
    )
    flag *= bool(z > ALARM and ratio > 1.05 and not is_binary(solution))
    tests = {"dispersion": Test(figures={"ratio": ratio, "z": z}, flag=flag)}
    if variance > 0:
        figures = {"observed": zeros, "expected": expected, "z": (zeros - expected) / math.sqrt(variance)}
        flag = f"Excess zeros: {zeros:,.0f} were observed, and {expected:,.0f} expected. {_for_zeros(family)}"
        # An effect's mode lies above its mean, which leaves up to half a zero's chance unexpected for each one fitted.
        doubt = spent(solution, zeros * solution.nobs / rows) * zeros / 2
        sure = zeros - expected > math.hypot(ALARM * math.sqrt(variance), doubt) and not is_binary(solution)
        tests["zeros"] = Test(figures=figures, flag=flag * sure)
    elif not family.has_zeros and large and not negative and zeros > max(0.05 * rows, 10):
        flag = f"Excess zeros: {zeros:,.0f} of the responses are exactly 0, and none is below. {_for_zeros(family)}"
        tests["zeros"] = Test(figures={}, flag=flag)
    return tests


def spent(solution: Solution, zeros: float) -> float:
    """The share of the rows' degrees of freedom that the estimates have used up."""
    rows = solution.nobs - zeros * bool(solution.model.family.zeros)
    return float(np.clip(1 - solution.details["df_resid"] / max(rows, 1), 0, 1))


def is_binary(solution: Solution) -> bool:
    roles = solution.model.design.roles
    return solution.model.family.takes_trials and roles.trials_node is None and roles.var_weights is None


def diagnose(
    solution: Solution,
    source: Source,
    by: str | None,
    graph: Neighbours | None,
    seed: int,
    executor: Executor,
) -> Diagnostics:
    import pandas as pd

    model = solution.model
    areal = {name: own for structure in model.terms for name, own in structure.setting.graphs.items()}
    by = by or checked_column(model)
    if graph is not None and by is None:
        raise BigGLMMError("With graph=, name the column that holds its areas as by=.")
    area = by if graph is not None or by in areal else next(iter(areal), None)
    names = list(dict.fromkeys(filter(None, [by, area])))
    selection, where = open_rows(solution, source, model.design.roles.columns, names)
    arguments = (
        executor.share(Predictor(solution, tuple(range(len(solution.model.terms))))),
        selection.types,
        where,
        names,
        seed,
    )
    sums = executor.fold(_partition_sums, enumerate(selection.partitions), *arguments, label="Checking")
    if sums is None or not sums.totals[0]:
        raise BigGLMMError(f"No rows of {source.describe()} can be used for the checks.")
    tests, tables = judge(solution, Totals(*sums.totals)), {}
    for name, (levels, (count, observed, fitted, spread)) in sums.groups.items():
        with np.errstate(all="ignore"):
            columns = {
                "rows": count if (count % 1).any() else count.astype(int),
                "observed": observed,
                "expected": fitted,
                "ratio": observed / fitted,
            }
            tables[name] = pd.DataFrame(
                columns | {"residual": (observed - fitted) / np.sqrt(spread)}, pd.Index(levels, name=name)
            )
    if area is not None and area in tables:
        levels = sums.groups[area][0]
        own = graph.join(levels, area) if graph else areal[area]
        tests |= spatial(own, area, levels, tables[area]["residual"].to_numpy())
    residuals = pd.DataFrame({"fitted": sums.sample[1], "residual": sums.sample[2]})
    found = {name: test["figures"] for name, test in tests.items() if test["figures"]}
    flags = [test["flag"] for test in tests.values() if test["flag"]]
    table = tables.get(by or "", pd.DataFrame())
    return Diagnostics(table, residuals, found["dispersion"], found.get("zeros"), found.get("moran"), flags)
