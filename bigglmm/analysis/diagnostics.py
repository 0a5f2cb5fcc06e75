"""Checks of a fit against its rows, in one streamed pass."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.design import response
from bigglmm.design.reading import label_of
from bigglmm.design.tally import union
from bigglmm.effects.graph import Neighbours
from bigglmm.errors import BigGLMMError
from bigglmm.inference.cautions import widenings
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
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_KEPT = 5000  # residuals
_TOTALS = 8
_ALARM = 4.0  # standard deviations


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


@dataclass
class _Sums:
    """totals: rows, Pearson, its variance, the responses below 0, above 1 and at 0, and the last's mean and variance.

    sample: key, mean, residual.
    """

    totals: Floats = field(default_factory=lambda: np.zeros(_TOTALS))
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


def _batch_sums(
    batch: Batch, observed: Observed, predictor: Predictor, by: list[str], rng: np.random.Generator
) -> _Sums:
    from scipy.special import ndtri

    psi, linear = predictor.solution.psi, predictor(batch, Remarks())
    family, eta, zeta = predictor.solution.model.family.on(None, linear.zeta), linear.eta, linear.zeta
    n, y, mu = sizes(batch, predictor), observed.y, family.link.inverse(eta)
    copies = np.ones(batch.n) if observed.freq is None else observed.freq
    if family.takes_trials and observed.var is not None:
        y, n = y * observed.var, n * observed.var
    live, totals, sample = np.isfinite(eta), np.zeros(_TOTALS), np.zeros((3, 0))
    with np.errstate(all="ignore"):
        mean, spread = (np.where(np.isneginf(eta), 0, own) for own in family.moments(mu, n, psi))
        judged, counted = family.positive(batch.n), np.where((y == 0) & bool(family.zeros), np.nan, 1)
        centre, variance = (mean, spread) if judged is family else judged.moments(mu, n, psi)
        noise = counted * (2 + judged.kurtosis(mu, n, psi))
        terms: list[Array] = [np.ones(batch.n), counted * (y - centre) ** 2 / variance, noise]
        terms += [y < 0, y > 1, y == 0]
        if family.has_zeros and family.has_likelihood:  # averaged over the uncertainty of eta
            ends = (eta + side * np.sqrt(linear.variance) for side in (-1, 1))
            none = np.mean([np.exp(family.log_zero(end, n, psi, 0)[0]) for end in ends], axis=0)
            terms += [none, none * (1 - none)]
        totals[: len(terms)] = [np.nansum((term * copies)[live]) for term in terms]
    if family.has_likelihood:
        keys = np.where(live, rng.exponential(size=batch.n) / copies, np.inf)
        at = np.argpartition(keys, min(_KEPT, batch.n) - 1)[:_KEPT]
        at = at[live[at]]
        own = family.on(None, select(zeta, at))
        upper = own.cdf(y[at], mu[at], n[at], psi)
        lower = upper * (y[at] != 0) if family.has_zeros else upper
        if family.discrete:
            lower = own.cdf(y[at] - family.step(n[at]), mu[at], n[at], psi)
        residuals = ndtri(np.clip(lower + rng.random(len(at)) * (upper - lower), 1e-16, 1 - 1e-16))
        sample = np.array([keys[at], mean[at], residuals])
    groups = {}
    for name in by:
        known = batch.complete([name])
        if known.any():
            codes, levels = coded(label_of(batch.take(known), Column(name)))
            weight = 1 if family.takes_trials else n
            columns = copies, copies * weight * y, copies * weight * mean, copies * weight**2 * spread
            sums = np.array([np.bincount(codes, column[known], len(levels)) for column in columns], float)
            order = np.flatnonzero(sums[0])[np.argsort(levels[sums[0] > 0])]
            groups[name] = levels[order], sums[:, order]
    return _Sums(totals, groups, sample)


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


def diagnose(
    solution: Solution,
    source: Source,
    by: str | None,
    graph: Neighbours | None,
    seed: int,
    executor: Executor,
) -> Diagnostics:
    import pandas as pd

    model, family = solution.model, solution.model.family
    areal = {name: own for structure in model.terms for name, own in structure.setting.graphs.items()}
    by = by or next(
        iter([*areal, *(s.term.columns[0] for s in model.structures if s.independent)]),
        None,
    )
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
    rows, pearson, noise, negative, large, zeros, expected, variance = sums.totals
    # On the fitted rows, what was estimated has used up degrees of freedom.
    left = (
        solution.details["df_resid"]
        if abs(rows - solution.nobs) <= 0.05 * rows and solution.details["df_resid"] > 0
        else rows
    )
    left = max(min(left, rows - zeros * bool(family.zeros)), 1)
    dispersion, flags = {"ratio": pearson / left, "z": (pearson - left) / np.sqrt(max(noise, 1e-300))}, []
    binary = family.takes_trials and model.design.roles.trials_node is None and model.design.roles.var_weights is None
    if dispersion["z"] > _ALARM and dispersion["ratio"] > 1.05 and not binary:
        remedy = f"Try {widenings(family)}, or" if family.wider else "Try another family, or"
        text = f"Overdispersion: the residuals vary {dispersion['ratio']:.3g} times as much as the model says."
        flags.append(f"{text} {remedy} another random term.")
    none = None
    if variance > 0:
        none = {"observed": zeros, "expected": expected, "z": (zeros - expected) / np.sqrt(variance)}
        if none["z"] > _ALARM:
            flags.append(
                f"Excess zeros: {zeros:,.0f} were observed, and {expected:,.0f} expected. {_for_zeros(family)}"
            )
    elif not family.has_zeros and large and not negative and zeros > max(0.05 * rows, 10):
        text = f"Excess zeros: {zeros:,.0f} of the responses are exactly 0, and none is below."
        flags.append(f"{text} {_for_zeros(family)}")
    tables = {}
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
    spatial = None
    if area is not None and area in tables:
        levels = sums.groups[area][0]
        spatial = moran(graph.join(levels, area) if graph else areal[area], levels, tables[area]["residual"].to_numpy())
        if spatial and spatial["z"] > _ALARM - 0.5:
            flags.append(
                f"Spatial correlation: the residuals of {area} have Moran's I {spatial['I']:.2f}. Add a spatial term."
            )
    residuals = pd.DataFrame({"fitted": sums.sample[1], "residual": sums.sample[2]})
    return Diagnostics(tables.get(by or "", pd.DataFrame()), residuals, dispersion, none, spatial, flags)
