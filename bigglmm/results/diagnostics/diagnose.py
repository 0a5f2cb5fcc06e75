"""Checks of a fit against its own rows or others, which are streamed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Bools, Floats
from bigglmm.covariance.graph import Neighbours
from bigglmm.design import response
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.families.response import Observed
from bigglmm.findings import Finding
from bigglmm.findings.inference import family_options
from bigglmm.formula.nodes import Node
from bigglmm.inference.conditional import moments_given_data
from bigglmm.inference.evidence import checked_column
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.results.diagnostics import held_out
from bigglmm.results.diagnostics.flags import ALARM, share_of_df_used
from bigglmm.results.diagnostics.row_sums import Sums, added, by_level, sampled
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.streaming import open_rows, used_rows
from bigglmm.runtime import Executor
from bigglmm.system.model import Model
from bigglmm.system.records import Test
from bigglmm.system.solution import Solution
from bigglmm.values.labels import Finder

if TYPE_CHECKING:
    import pandas as pd

_DRIFTED = 2.0  # standard deviations of the level, beyond which the other tests are made about the rows' own level
_MATERIAL = 0.01  # the least change of level that is flagged, as a share of a mean that cannot be negative
_TESTS = ("level", "dispersion", "zeros", "moran")
_MOST_READINGS = 4  # in search of that level


@dataclass(frozen=True)
class Diagnostics:
    """table: observed against expected, by level. residuals: a uniform sample of randomised quantile residuals.

    dispersion, zeros, moran, level: each test's figures and its `z`; None where it does not apply.
    flags: what failed.
    """

    table: pd.DataFrame
    residuals: pd.DataFrame
    dispersion: dict[str, float] | None
    zeros: dict[str, float] | None
    moran: dict[str, float] | None
    flags: list[str]
    level: dict[str, float] | None = None

    def __str__(self) -> str:
        tests = {"Level": self.level, "Dispersion": self.dispersion, "Zeros": self.zeros, "Moran's I": self.moran}
        lines = [
            f"{name}: " + ", ".join(f"{k} {v:.4g}" for k, v in test.items()) for name, test in tests.items() if test
        ]
        return "\n".join([*lines, *(self.flags or ["No check was flagged."]), "", self.table.to_string(max_rows=20)])

    __repr__ = __str__


class Totals(NamedTuple):
    """noise: the variance of Pearson's statistic. negative, large: the responses below 0 and above 1.

    expected, variance: of the number of zeros. several: the rows that are not one trial.
    """

    rows: float
    pearson: float
    noise: float
    negative: float
    large: float
    zeros: float
    expected: float
    variance: float
    several: float


@dataclass(frozen=True)
class Judged:
    """Rows beside their fitted distributions. live: those with a finite predictor. n: trials, or weights.

    mu, mean, spread: at the fitted effects. expected, variance: the last two, averaged over the effects given the data.
    """

    family: Family
    psi: Floats
    further: Floats
    y: Floats
    n: Floats
    copies: Floats
    live: Bools
    mu: Floats
    mean: Floats
    spread: Floats
    expected: Floats
    variance: Floats
    chance_of_zero: Floats | None

    @classmethod
    def of(cls, batch: Batch, observed: Observed, predictor: Predictor) -> Judged:
        psi, linear = predictor.solution.psi, predictor(batch, Remarks())
        family, eta = predictor.solution.model.family, linear.eta
        further = np.zeros((0, batch.n)) if linear.further is None else linear.further
        distribution = family.distribution(further)
        y, n = held_out.response_and_size(batch, observed, predictor)
        mu, none = family.link.inverse(eta), None
        copies = np.ones(batch.n) if observed.freq is None else observed.freq
        with np.errstate(all="ignore"):
            mean, spread = (np.where(np.isneginf(eta), 0, own) for own in distribution.moments(mu, n, psi))
            expected, variance, given = mean, spread, linear.over_all_effects(family.link)
            if given.of_effects is not None:
                averaged = moments_given_data(distribution, given.eta, given.of_effects, n, psi)
                expected, variance = np.where(np.isfinite(eta), averaged, (mean, spread))
            if family.has_zeros and family.has_likelihood:  # averaged over eta given the data
                sd = np.sqrt(given.variance if given.of_effects is None else given.of_effects)
                ends = (given.eta + side * sd for side in (-1, 1))
                none = np.mean([np.exp(distribution.log_zero(end, n, psi, 0)[0]) for end in ends], axis=0)
        return cls(family, psi, further, y, n, copies, np.isfinite(eta), mu, mean, spread, expected, variance, none)

    @property
    def weight(self) -> Floats | float:
        return 1.0 if self.family.takes_trials else self.n

    def totals(self) -> Totals:
        family, y, at, none = self.family, self.y, (self.mu, self.n, self.psi), self.chance_of_zero
        with np.errstate(all="ignore"):
            judged = family.distribution(self.further).of_pearson_rows
            counted = np.where((y == 0) & bool(family.zero_part), np.nan, 1)
            centre, variance = judged.moments(*at) if family.zero_part else (self.mean, self.spread)
            terms: list[Array | float] = [1.0, counted * (y - centre) ** 2 / variance]
            terms += [counted * (2 + judged.kurtosis(*at)), y < 0, y > 1, y == 0]
            terms += [0.0, 0.0] if none is None else [none, none * (1 - none)]
            terms.append(self.n != 1)
            return Totals(*(np.nansum((term * self.copies)[self.live]) for term in terms))

    def residuals(self, rng: np.random.Generator) -> Floats:
        """The keys, means and randomised quantile residuals of those rows that have the least keys."""
        from scipy.special import ndtri

        if not (family := self.family).has_likelihood:
            return np.zeros((3, 0))
        keys, at = sampled(self.copies, self.live, rng)
        own, y, rest = family.distribution(self.further[:, at]), self.y[at], (self.mu[at], self.n[at], self.psi)
        upper = own.cdf(y, *rest)
        lower = upper * (y != 0) if family.has_zeros else upper
        if family.discrete:
            lower = own.cdf(y - own.spacing(self.n[at]), *rest)
        residuals = ndtri(np.clip(lower + rng.random(len(at)) * (upper - lower), 1e-16, 1 - 1e-16))
        return np.array([keys, self.mean[at], residuals])


def with_all_effects(solution: Solution) -> Predictor:
    """Returns the predictor by which rows are judged."""
    return Predictor(solution.for_prediction(), tuple(range(len(solution.model.terms))), given_data=True)


BatchSums = Callable[[Batch, Observed, Sequence[str], np.random.Generator], Sums]


def _as_fitted(
    predictor: Predictor, batch: Batch, observed: Observed, names: Sequence[str], rng: np.random.Generator
) -> Sums:
    """Returns the sums of rows that were fitted. The totals are `Totals`, and then the rows and the response's sum."""
    model, rows = predictor.solution.model, Judged.of(batch, observed, predictor)
    total = response.rows_of(observed, model.design.roles, model.family, batch.place).total.sum()
    each = rows.copies * rows.weight
    quantities = np.array([rows.copies, each * rows.y, each * rows.expected, each * rows.weight * rows.variance], float)
    totals = np.array([*rows.totals(), rows.copies.sum(), total])
    return Sums(totals, by_level(batch, names, quantities), rows.residuals(rng))


def _partition_sums(
    item: tuple[int, Partition],
    shared: tuple[BatchSums, Model],
    types: Types,
    where: Node | None,
    names: list[str],
    seed: int,
) -> Sums | None:
    (batch_sums, model), rng, sums = shared, np.random.default_rng([seed, item[0]]), None
    for batch, observed in used_rows(item[1], types, where, model):
        sums = added(sums, batch_sums(batch, observed, names, rng))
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
    if family.zero_part:
        return f"Add terms to {family.zero_part}=" + f", or try {family_options(family.wider)}." * bool(family.wider)
    options = [f'{name}="~ 1"' for name in family.takes_zeros] + [family_options(family.wider)] * bool(family.wider)
    return f"Try {', '.join(options) or 'another random term'}."


def spatial(graph: Neighbours, column: str, levels: Array, residuals: Floats) -> dict[str, Test]:
    if (found := moran(graph, levels, residuals)) is None:
        return {}
    flag = f"Spatial correlation: the residuals of {column} have Moran's I {found['I']:.2f}. Add a spatial term."
    return {"moran": Test(figures=found, flag=flag * (found["z"] > ALARM - 0.5))}


def _overdispersion(family: Family, ratio: float, z: float) -> Test:
    flag = ""
    if z > ALARM and ratio > 1.05:
        remedy = family_options(family.wider) if family.wider else "another family"
        flag = (
            f"Overdispersion: the residuals vary {ratio:.3g} times as much as the model says. Try {remedy}, or another "
            "random term."
        )
    return Test(figures={"ratio": ratio, "z": z}, flag=flag)


def _excess_zeros(family: Family, observed: float, expected: float, z: float) -> Test:
    flag = f"Excess zeros: {observed:,.0f} were observed, and {expected:,.0f} expected. {_for_zeros(family)}"
    return Test(figures={"observed": observed, "expected": expected, "z": z}, flag=flag if z > ALARM else "")


def _impossible_zeros(family: Family, totals: Totals) -> dict[str, Test]:
    """Flags a heap of zeros below amounts, in a family that gives a zero no chance."""
    if family.has_zeros or not totals.large or totals.negative or totals.zeros <= max(0.05 * totals.rows, 10):
        return {}
    flag = f"Excess zeros: {totals.zeros:,.0f} of the responses are exactly 0, and none is below. {_for_zeros(family)}"
    return {"zeros": Test(figures={}, flag=flag)}


def judge(solution: Solution, totals: Totals) -> dict[str, Test]:
    """Returns the tests of dispersion and of zeros on the fitted rows. A binary response is never flagged."""
    family, freedom = solution.model.family, solution.residuals.df
    totals = Totals(*map(float, totals))
    rows, zeros = totals.rows, totals.zeros
    # What was estimated has used up degrees of freedom.
    left = freedom if abs(rows - solution.nobs) <= 0.05 * rows and freedom > 0 else rows
    left = max(min(left, rows - zeros if family.zero_part else rows), 1)
    z = (totals.pearson - left) / math.sqrt(max(totals.noise, 1e-300))
    tests = {"dispersion": _overdispersion(family, totals.pearson / left, z)} | _impossible_zeros(family, totals)
    if totals.variance > 0:
        # The effects were fitted to these zeros, which may move the expected by half a zero's chance for each effect.
        doubt = share_of_df_used(solution, zeros * solution.nobs / rows) * zeros / 2
        z = (zeros - totals.expected) / math.hypot(math.sqrt(totals.variance), doubt / ALARM)
        tests["zeros"] = _excess_zeros(family, zeros, totals.expected, z)
    if family.takes_trials and not totals.several:
        return {name: Test(figures=test["figures"], flag="") for name, test in tests.items()}
    return tests


def _were_fitted(solution: Solution, sums: Sums) -> bool:
    """Returns whether some rows have the number and the responses' sums of the fitted ones, by level too."""
    rows, total = sums.totals[-2:]
    slack = 1e-6 * math.sqrt(solution.nobs * np.nan_to_num(solution.dispersion))  # a centred response sums to rounding
    if not np.allclose([rows, total], [solution.nobs, solution.accounting["sums"][0]], rtol=1e-9, atol=slack):
        return False
    checks, column = solution.checks, checked_column(solution.model)
    fitted = solution.evidence.levels[1] if solution.evidence else checks.levels[1] if checks else np.zeros(0)
    if not len(fitted) or column not in sums.groups or solution.model.design.infinite:
        return True
    observed = sums.groups[column][1][1]
    return math.isclose(observed @ observed, fitted @ fitted, rel_tol=1e-9, abs_tol=slack)


def _z(total: held_out.Total, variance: float, is_positive: bool) -> float:
    """Returns a total's distance from its expectation in standard deviations.

    A positive total has a long upper tail, and so is measured on that side as a lognormal with the same two moments.
    """
    z = (total.observed - total.expected) / math.sqrt(max(variance, 1e-300))
    if z <= 0 or not is_positive or total.expected <= 0:
        return z
    log_variance = max(math.log1p(variance / total.expected**2), 1e-300)
    return min(z, (math.log(total.observed / total.expected) + log_variance / 2) / math.sqrt(log_variance))


def _judge_held_out(solution: Solution, totals: held_out.Totals) -> dict[str, Test]:
    """Returns the tests of dispersion and of zeros."""
    family, pearson, zeros = solution.model.family, totals.pearson, totals.zeros
    # The family's own parameters have the noise of the fitted rows in them.
    factor = 1 + totals.rows / max(solution.residuals.df, 1) if len(solution.psi) or family.further_predictors else 1
    z = _z(pearson, factor * pearson.noise + pearson.shared, True)
    tests = {"dispersion": _overdispersion(family, pearson.observed / max(pearson.expected, 1), z)}
    if zeros.noise > 0:
        z = _z(zeros, factor * zeros.noise + zeros.shared, True)
        tests["zeros"] = _excess_zeros(family, zeros.observed, zeros.expected, z)
    return tests


def _level(solution: Solution, totals: held_out.Totals, dispersion: float) -> Test:
    """Returns the test of the responses' sum. dispersion: how much more they vary than the model says."""
    model, total = solution.model, totals.response
    shared, is_positive = total.shared, model.family.means[0] >= 0
    # The draws leave out the errors of further predictors, and those that neighbouring levels have in common.
    if model.family.further_predictors or not all(structure.independent for structure in model.structures):
        shared += total.noise * totals.rows / solution.nobs
    z = _z(total, (total.noise + shared) * max(dispersion, 1), is_positive)
    figures = {"observed": total.observed, "expected": total.expected, "z": z}
    if abs(z) <= ALARM or (is_positive and abs(total.observed - total.expected) <= _MATERIAL * total.expected):
        return Test(figures=figures, flag="")
    flag = (
        f"Change of level: these rows average {total.observed / totals.weight:.4g}, where the fit expects "
        f"{total.expected / totals.weight:.4g}. Look for a trend, other units or another population. Fit again with "
        "these rows and a term for the change."
    )
    return Test(figures=figures, flag=flag)


def _at_their_own_level(
    comparison: held_out.Comparison, totals: held_out.Totals, read: Callable[[BatchSums], Sums]
) -> held_out.Totals:
    """Returns the totals with the constant added to eta under which the responses' sum is the expected one."""
    link, change, slope = comparison.predictor.solution.model.family.link, 0.0, 1.0

    def gap(totals: held_out.Totals) -> float:
        with np.errstate(all="ignore"):
            observed, expected = link.link(np.array(totals.response[:2]) / totals.weight)
            return float(observed - expected)

    for _ in range(_MOST_READINGS):
        before = gap(totals)
        if not math.isfinite(before) or abs(_z(totals.response, totals.response.noise, False)) < 0.5:
            break
        step = before / slope
        change += step
        totals = held_out.Totals.of(read(comparison.changed(change)).totals)
        slope = float(np.clip((before - gap(totals)) / step, 0.1, 2))
    return totals


def _table(name: str, levels: Array, sums: Floats) -> pd.DataFrame:
    """sums: the rows, the observed, the expected and their variance, and then any roots of further variances."""
    import pandas as pd

    count, observed, expected, variance = sums[:4]
    with np.errstate(all="ignore"):
        columns = {
            "rows": count if (count % 1).any() else count.astype(int),
            "observed": observed,
            "expected": expected,
            "ratio": observed / expected,
            "residual": (observed - expected) / np.sqrt(variance + (sums[4:] ** 2).sum(0)),
        }
    return pd.DataFrame(columns, pd.Index(levels, name=name))


def _less_their_level(sums: Floats, residuals: Floats) -> Floats:
    """Returns the areas' residuals less what one change of all their predictors would give."""
    known = np.isfinite(residuals)
    direction = np.where(known, np.sqrt(sums[3]), 0)
    return residuals - direction * (direction[known] @ residuals[known]) / (direction @ direction + 1e-300)


def _is_spatial(model: Model) -> bool:
    return any(structure.setting.graphs or structure.term.is_geostatistical for structure in model.terms)


def diagnose(
    solution: Solution,
    source: Source,
    by: str | None,
    graph: Neighbours | None,
    seed: int,
    executor: Executor,
    is_own: bool,
) -> tuple[Diagnostics, list[Finding]]:
    """Returns the checks, and any warnings about the rows. is_own: whether those are surely the fitted ones."""
    import pandas as pd

    model, family = solution.model, solution.model.family
    areal = {name: graph for structure in model.terms for name, graph in structure.setting.graphs.items()}
    by = by or checked_column(model)
    if graph is not None and by is None:
        raise BigGLMMError("With graph=, name the column that holds its areas as by=.")
    area = by if graph is not None or by in areal else next(iter(areal), None)
    names = list(dict.fromkeys(filter(None, [by, area, None if is_own else checked_column(model)])))
    selection, where = open_rows(solution, source, model.design.roles.columns, names)

    def read(batch_sums: BatchSums, names: Sequence[str] = ()) -> Sums:
        arguments = executor.share((batch_sums, model)), selection.types, where, names, seed
        items = enumerate(selection.partitions)
        sums = executor.fold(_partition_sums, items, *arguments, combine=added, label="Checking")
        if sums is None or not sums.totals[0]:
            raise BigGLMMError(f"No rows of {source.describe()} can be used for the checks.")
        return sums

    sums = read(partial(_as_fitted, with_all_effects(solution)), names)
    plain, is_held_out = Totals(*sums.totals[:-2]), not (is_own or _were_fitted(solution, sums))
    if is_held_out:
        comparison = held_out.Comparison.of(solution.for_prediction(), source, seed, executor)
        sums = read(comparison, list(dict.fromkeys(filter(None, [by, area]))))
        totals = about_their_level = held_out.Totals.of(sums.totals)
        if abs(_level(solution, totals, 1)["figures"]["z"]) > _DRIFTED:
            about_their_level = _at_their_own_level(comparison, totals, read)
        tests = _judge_held_out(solution, about_their_level) | _impossible_zeros(family, plain)
        tests = {"level": _level(solution, totals, tests["dispersion"]["figures"]["ratio"])} | tests
        sample = held_out.quantile_residuals(solution, sums.sample, np.random.default_rng(seed))
    else:
        tests, sample = judge(solution, plain), sums.sample[1:]
    if family.takes_trials and not plain.several:  # the mean of one trial settles its variance and its zeros
        tests = {name: test for name, test in tests.items() if name == "level"}
    tables = {name: _table(name, *sums.groups[name]) for name in (by, area) if name is not None and name in sums.groups}
    # Under a spatial term the errors of neighbours' predictions are alike, as they should be.
    if area is not None and area in tables and not (is_held_out and _is_spatial(model)):
        (levels, by_area), residuals = sums.groups[area], tables[area]["residual"].to_numpy()
        residuals = _less_their_level(by_area, residuals) if is_held_out else residuals
        tests |= spatial(graph.join(levels, area) if graph else areal[area], area, levels, residuals)
    figures = {name: tests[name]["figures"] or None if name in tests else None for name in _TESTS}
    found = Diagnostics(
        table=tables.get(by or "", pd.DataFrame()),
        residuals=pd.DataFrame({"fitted": sample[0], "residual": sample[1]}),
        flags=[test["flag"] for test in tests.values() if test["flag"]],
        **figures,
    )
    return found, list(Remarks(respelled=sums.remarks.respelled).notes())
