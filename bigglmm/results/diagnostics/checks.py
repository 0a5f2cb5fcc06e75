"""The checks that a fit carries, from the evidence that it gathered. They need no second reading."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design import response
from bigglmm.errors import BigGLMMError
from bigglmm.formula.nodes import Column
from bigglmm.inference.evidence import checked_column
from bigglmm.results.diagnostics import diagnose as diagnostics
from bigglmm.results.diagnostics.diagnose import Judged, Totals
from bigglmm.results.diagnostics.flags import ALARM, share_of_df_used
from bigglmm.system.records import Checks, RowEvidence, Test
from bigglmm.system.solution import Solution

GROUPS, QUANTILES = 10, 199
_FEWEST = 15  # rows, and of those that are not 0, for each group
_EXTREME = 3.2905  # one normal value in a thousand lies further out
_SKEWED = 0.35
_BENT = 0.05  # of the range of the groups' expected means


def quantile_ranks(n: int, count: int) -> Ints:
    """Of n ordered values, the places of so many: evenly spaced on a normal scale, so that the tails are all there."""
    from scipy.special import ndtr, ndtri

    end = ndtri(0.5 / n)
    return (ndtr(np.linspace(end, -end, count)) * n).astype(int)


def _totals(solution: Solution, evidence: RowEvidence, rows: Judged) -> Totals:
    """Of a sample, the zeros are expected by regression on the rows' means, whose sum over all rows is known."""
    found, rate, family = rows.totals(), evidence.reservoir.rate, solution.model.family
    if rate == 1:
        return found
    count, _, expected = evidence.bins[:3].sum(1)
    found = Totals(*(np.array(found) * count / found.rows))
    pearson = solution.dispersion * solution.residuals.df / (solution.psi[0] if family.has_scale else 1)
    found = found._replace(pearson=pearson, zeros=evidence.zeros)
    if rows.chance_of_zero is None:
        return found
    none, root = np.where(rows.live, rows.chance_of_zero, rows.y == 0), np.sqrt(rows.copies)
    X = np.column_stack([np.ones(len(none)), np.where(rows.live, rows.weight * rows.expected, 0)])
    slopes = np.linalg.lstsq(X * root[:, None], none * root, rcond=None)[0]
    error = (1 - rate) * ((rows.copies * (none - X @ slopes) / rate) ** 2).sum()
    return found._replace(expected=slopes @ [solution.nobs, expected], variance=found.variance + error)


def _residuals(values: Floats, spent: float) -> Test:
    """Effects take up spread, and skew the rest by what they spend. So only long tails and more skew count."""
    n, centred = len(values), values - values.mean()
    extreme, skew = int((np.abs(values) > _EXTREME).sum()), (centred**3).mean() / max(centred.std(), 1e-30) ** 3
    figures = {"rows": n, "within": (np.abs(values) < 1.96).mean(), "extreme": extreme, "skew": skew}
    flag = ""
    if extreme > 0.001 * n + ALARM * np.sqrt(0.001 * n) + 2:
        flag = (
            f"Long tails: {extreme:,} of {n:,} residuals lie where one in a thousand should. Look for errors among "
            "the most extreme responses, and try a family with more spread."
        )
    elif figures["within"] < 0.95 - max(ALARM * np.sqrt(0.95 * 0.05 / n), 0.02):
        flag = "Too many residuals are large. Try a family with more spread, or another term."
    elif abs(skew) > max(_SKEWED, ALARM * np.sqrt(6 / n)) + 2 * spent:
        flag = f"Skewed residuals: their skewness is {skew:.2f}. Try another family, or transform the response."
    return Test(figures={name: float(value) for name, value in figures.items()}, flag=flag)


def _groups(bins: Floats, evidence: RowEvidence, solution: Solution) -> Floats:
    """Runs of bins, each with as much to say: as many rows, or where there are zeros, as much expected."""
    share = bins[2 if solution.model.family.has_zeros else 0]
    count = np.clip(
        min(solution.nobs - evidence.zeros * solution.model.family.has_zeros, bins[0].sum()) // _FEWEST, 1, GROUPS
    )
    group = ((np.cumsum(share) - share / 2) / share.sum() * count).astype(int).clip(0, GROUPS - 1)
    return np.array([np.bincount(group, own, GROUPS) for own in (*bins, bins[0] * np.arange(len(share)))])


def _calibration(groups: Floats, ratio: float) -> Test | None:
    """Only a bend counts, as the effects' shrinkage leaves a level and a slope even in the true model."""
    rows, observed, expected, variance, weight, place = groups[:, groups[3] > 0]
    if len(rows) < 3:
        return None
    sd = np.sqrt(variance * np.fmax(ratio, 1))
    X = np.column_stack([sd, sd * place / rows])
    z = (observed - expected) / sd
    z -= X @ np.linalg.lstsq(X, z, rcond=None)[0]
    gaps = np.abs(z * sd / weight) / max(np.ptp(expected / weight), 1e-300)
    flag = (
        "Misfit: observed and expected means bend apart as the fixed terms rise. Try a smooth of a covariate, as "
        "s(x), an interaction, or another link."
    )
    figures = {"groups": float(len(z)), "z": float(np.abs(z).max())}
    return Test(figures=figures, flag=flag * bool(((np.abs(z) > ALARM) & (gaps > _BENT)).any()))


def _made(solution: Solution, evidence: RowEvidence) -> Checks:
    model, design, by = solution.model, solution.model.design, checked_column(solution.model)
    batch = evidence.reservoir.batch(design.variables.conventions)
    batch, observed = response.observe(batch, design.roles, model.family, Counter(), set(), design.states)
    rows = Judged.of(batch, observed, diagnostics.with_all_effects(solution))
    tests, quantiles = diagnostics.judge(solution, _totals(solution, evidence, rows)), np.zeros(0)
    if len(values := rows.residuals(np.random.default_rng(0))[2]) > 1:
        tests["residuals"] = _residuals(values, share_of_df_used(solution, evidence.zeros))
        quantiles = np.sort(values)[quantile_ranks(len(values), QUANTILES)]
    groups = _groups(evidence.bins, evidence, solution)
    if (calibration := _calibration(groups, tests["dispersion"]["figures"]["ratio"])) is not None:
        tests["calibration"] = calibration
    graph = next((s.setting.graphs[by] for s in model.terms if by in s.setting.graphs), None)
    if by is not None and graph is not None:
        _, seen, expected, variance, _ = evidence.levels
        levels = design.levels[design.label(Column(by))][: len(seen)]
        tests |= diagnostics.spatial(graph, by, levels, (seen - expected) / np.sqrt(variance))
    return Checks(tests=tests, n_sampled=batch.n, quantiles=quantiles, groups=groups[:5], levels=evidence.levels[:4])


_made_checks: WeakKeyDictionary[Solution, Checks] = WeakKeyDictionary()


def checks_of(solution: Solution) -> Checks | None:
    """Return a fit's checks, or None if its estimates are too wild to judge.

    They are worked out on first need, as that may take longer than a small fit.
    """
    evidence = solution.evidence
    if evidence is None:
        return solution.checks
    if solution not in _made_checks and np.isfinite(evidence.bins).all():
        with suppress(BigGLMMError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            _made_checks[solution] = _made(solution, evidence)
    return _made_checks.get(solution)


def with_checks(solution: Solution) -> Solution:
    """Return a copy that holds its checks, to be stored or sent without the rows that they are made from."""
    return replace(solution, checks=checks_of(solution))
