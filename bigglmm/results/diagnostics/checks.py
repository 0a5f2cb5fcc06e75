"""The checks that a fit carries for its report, from the evidence that it gathered. They need no second reading."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import astuple, replace
from weakref import WeakKeyDictionary

import numpy as np

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.errors import BigGLMMError
from bigglmm.formula.nodes import Column
from bigglmm.inference.evidence import checked_column
from bigglmm.results.diagnostics.fitted_rows import FittedRows, FittedTotals, check_fitted_rows, predictor_given_data
from bigglmm.results.diagnostics.flags import ALARM, share_of_df_used
from bigglmm.results.diagnostics.moran import spatial_checks
from bigglmm.results.prediction.reading import observe
from bigglmm.system.records import Checks, RowEvidence, Test
from bigglmm.system.solution import Solution

_N_QUANTILES = 199  # of the residuals, that are kept for their chart
_MAX_GROUPS = 10  # for the check of calibration
_FEWEST_GROUPS = 3  # that can show a bend
_GROUP_ROWS = 15  # the fewest rows for each group; if the family has zeros, those do not count
_EXTREME_SHARE = 0.001  # the share of standard normal values that exceed _EXTREME in size
_EXTREME = 3.2905
_CENTRAL_SHARE = 0.95  # the share of standard normal values that are below _CENTRAL in size
_CENTRAL = 1.96
_MIN_SHORTFALL = 0.02  # the least shortfall from _CENTRAL_SHARE that is flagged
_MIN_SKEWNESS = 0.35  # the least skewness that is flagged
_MIN_BEND = 0.05  # the least bend that is flagged, as a share of the range of the groups' expected means

_computed: WeakKeyDictionary[Solution, Checks] = WeakKeyDictionary()


def quantile_ranks(n: int, count: int) -> Ints:
    """Return `count` places among n ordered values, evenly spaced on a normal scale so that the tails are all there."""
    from scipy.special import ndtr, ndtri

    lowest = ndtri(0.5 / n)
    return (ndtr(np.linspace(lowest, -lowest, count)) * n).astype(int)


def _totals_of_all_rows(solution: Solution, evidence: RowEvidence, sample: FittedRows) -> FittedTotals:
    """Return the totals over all the fitted rows, estimated from the sample where the fit does not know them.

    The zeros are expected by regression on the rows' means, whose sum over all rows is known.
    """
    sums = sample.totals()
    rate = evidence.reservoir.rate
    if rate == 1:
        return sums
    # Scale the sample's sums up to all the rows. The fit itself knows Pearson's statistic and the number of zeros.
    n_rows, _, expected_response, *_ = evidence.bins.sum(axis=1)
    sums = FittedTotals(*(np.array(astuple(sums)) * n_rows / sums.n_rows).tolist())
    model_dispersion = solution.psi[0] if solution.model.family.has_scale else 1
    pearson = solution.dispersion * solution.residuals.df / model_dispersion
    sums = replace(sums, pearson=float(pearson), n_zeros=float(evidence.zeros))
    if sample.chance_of_zero is None:
        return sums

    # Regress the sampled rows' chances of a zero on their means. The residuals give the variance due to sampling.
    chance_of_zero = np.where(sample.is_finite, sample.chance_of_zero, sample.y == 0)
    means = np.where(sample.is_finite, sample.weights * sample.expected, 0)
    X = np.column_stack([np.ones(len(means)), means])
    root_copies = np.sqrt(sample.copies)
    slopes = np.linalg.lstsq(X * root_copies[:, None], chance_of_zero * root_copies, rcond=None)[0]
    sampling_variance = (1 - rate) * ((sample.copies * (chance_of_zero - X @ slopes) / rate) ** 2).sum()
    return replace(
        sums,
        expected_zeros=float(slopes @ [solution.nobs, expected_response]),
        zeros_variance=float(sums.zeros_variance + sampling_variance),
    )


def _check_residuals(residuals: Floats, share_of_df: float) -> Test:
    """Return the check that quantile residuals are normal.

    The effects take up variance, and skew the rest by the share of the degrees of freedom that they use. So only long
    tails and more skew than that count.
    """
    n = len(residuals)
    centred = residuals - residuals.mean()
    skewness = (centred**3).mean() / max(centred.std(), 1e-30) ** 3
    n_extreme = int((np.abs(residuals) > _EXTREME).sum())
    central_share = (np.abs(residuals) < _CENTRAL).mean()
    central_se = np.sqrt(_CENTRAL_SHARE * (1 - _CENTRAL_SHARE) / n)

    flag = ""
    # The number of extreme residuals is about Poisson, so its variance is its mean.
    if n_extreme > _EXTREME_SHARE * n + ALARM * np.sqrt(_EXTREME_SHARE * n) + 2:
        flag = (
            f"Long tails: {n_extreme:,} of {n:,} residuals lie where one in a thousand should. Look for errors among "
            "the most extreme responses, and try a family with more spread."
        )
    elif central_share < _CENTRAL_SHARE - max(ALARM * central_se, _MIN_SHORTFALL):
        flag = "Too many residuals are large. Try a family with more spread, or another term."
    # The skewness of n normal values has a variance of about 6 / n.
    elif abs(skewness) > max(_MIN_SKEWNESS, ALARM * np.sqrt(6 / n)) + 2 * share_of_df:
        flag = f"Skewed residuals: their skewness is {skewness:.2f}. Try another family, or transform the response."
    figures = {"rows": n, "within": central_share, "extreme": n_extreme, "skew": skewness}
    return Test(figures={name: float(value) for name, value in figures.items()}, flag=flag)


def _group_bins(solution: Solution, evidence: RowEvidence) -> tuple[Floats, Floats]:
    """Join the bins of the evidence into groups of about equal rows, or of equal expected totals if there are zeros.

    Return the groups' sums as (5, groups): of the rows, the response, its mean, its variance and the weights. Return
    also the sum over each group's rows of their bins' numbers, which places the group along the fixed predictor.
    """
    rows, _, expected, *_ = evidence.bins
    has_zeros = solution.model.family.has_zeros
    information = expected if has_zeros else rows
    n_informative = solution.nobs - evidence.zeros if has_zeros else solution.nobs
    n_groups = np.clip(min(n_informative, rows.sum()) // _GROUP_ROWS, 1, _MAX_GROUPS)
    midpoints = (np.cumsum(information) - information / 2) / information.sum()
    group = (midpoints * n_groups).astype(int).clip(0, _MAX_GROUPS - 1)
    sums = np.array([totals(group, quantity, _MAX_GROUPS) for quantity in evidence.bins])
    return sums, totals(group, rows * np.arange(len(rows)), _MAX_GROUPS)


def _check_calibration(groups: Floats, bin_numbers: Floats, dispersion: float) -> dict[str, Test]:
    """Return the check "calibration" of observed against expected means, or none if the groups are too few.

    Only a bend counts, as the effects' shrinkage leaves a level and a slope even in the true model.
    `groups` and `bin_numbers` are the two results of `_group_bins`.
    """
    _, _, _, variance, _ = groups
    is_used = variance > 0
    if is_used.sum() < _FEWEST_GROUPS:
        return {}
    rows, observed, expected, variance, weight = groups[:, is_used]
    sd = np.sqrt(variance * np.fmax(dispersion, 1))
    # Standardise each group's residual, and remove what a level and a slope along the bins would explain.
    level_and_slope = np.column_stack([sd, sd * bin_numbers[is_used] / rows])
    z = (observed - expected) / sd
    z -= level_and_slope @ np.linalg.lstsq(level_and_slope, z, rcond=None)[0]
    # What is left is the bend, here as a share of the range of the expected means.
    bend = np.abs(z * sd / weight) / max(np.ptp(expected / weight), 1e-300)

    flag = ""
    if ((np.abs(z) > ALARM) & (bend > _MIN_BEND)).any():
        flag = (
            "Misfit: observed and expected means bend apart as the fixed terms rise. Try a smooth of a covariate, as "
            "s(x), an interaction, or another link."
        )
    return {"calibration": Test(figures={"groups": float(len(z)), "z": float(np.abs(z).max())}, flag=flag)}


def _check_areas(solution: Solution, evidence: RowEvidence) -> dict[str, Test]:
    """Return the check of Moran's I, if the checked column is one of areas."""
    model = solution.model
    column = checked_column(model)
    graphs = [structure.setting.graphs[column] for structure in model.terms if column in structure.setting.graphs]
    if column is None or not graphs:
        return {}
    _, observed, expected, variance, _ = evidence.levels
    areas = model.design.levels[model.design.label(Column(column))][: len(observed)]
    return spatial_checks(graphs[0], column, areas, (observed - expected) / np.sqrt(variance))


def _compute_checks(solution: Solution, evidence: RowEvidence) -> Checks:
    """Run the checks of the fitted rows, the residuals, the calibration and the areas on what the fit kept."""
    model = solution.model
    batch, observed = observe(evidence.reservoir.batch(model.design.variables.conventions), model)
    sample = FittedRows(batch, observed, predictor_given_data(solution))
    tests = check_fitted_rows(solution, _totals_of_all_rows(solution, evidence, sample))

    _, residuals = sample.sample_residuals(np.random.default_rng(0)).quantities
    quantiles = np.zeros(0)
    if len(residuals) > 1:
        tests["residuals"] = _check_residuals(residuals, share_of_df_used(solution, evidence.zeros))
        quantiles = np.sort(residuals)[quantile_ranks(len(residuals), _N_QUANTILES)]

    groups, bin_numbers = _group_bins(solution, evidence)
    tests |= _check_calibration(groups, bin_numbers, tests["dispersion"]["figures"]["ratio"])
    tests |= _check_areas(solution, evidence)
    levels_without_weights = evidence.levels[:4]
    return Checks(tests=tests, n_sampled=batch.n, quantiles=quantiles, groups=groups, levels=levels_without_weights)


def checks_of(solution: Solution) -> Checks | None:
    """Return the checks that were stored with a fit, or else those of its evidence, or None if they cannot be made.

    They are worked out when first needed, as that may take longer than a small fit, and are then remembered.
    """
    evidence = solution.evidence
    if evidence is None:
        return solution.checks
    if solution not in _computed and np.isfinite(evidence.bins).all():
        with suppress(BigGLMMError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            _computed[solution] = _compute_checks(solution, evidence)
    return _computed.get(solution)


def with_checks(solution: Solution) -> Solution:
    """Return a copy of the solution that holds its checks, to be stored or sent without its evidence."""
    return replace(solution, checks=checks_of(solution))
