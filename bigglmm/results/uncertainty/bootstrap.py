"""The parametric bootstrap: new effects and responses at the estimates, each fitted by the same method."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import REAL, Scale
from bigglmm.findings import Finding
from bigglmm.findings.analysis import ReplicatesFailed
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.results.uncertainty.replicates import BootstrapPopulation, all_estimates, fit_replicate, needs_single_rows
from bigglmm.runtime.memory_budget import available_bytes
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_MAX_FAILED = 0.1  # of the replicates; those that cannot be fitted are the extreme ones
_TOLERANCE = 1e-4  # of a replicate's fit, which is far below the bootstrap's own error
_CELL_BYTES = 200  # that a replicate takes for each cell


class _BootstrapRow(NamedTuple):
    """A row of the table of `Fit.bootstrap`."""

    estimate: float
    bias: float = np.nan
    corrected: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def _check_bootstrap(solution: Solution, replicates: object) -> None:
    """Refuse a number of replicates that is none, and a model from which no faithful responses can be drawn."""
    family, roles = solution.model.family, solution.model.design.roles
    if isinstance(replicates, bool) or not isinstance(replicates, Integral) or replicates < 2:
        raise BigGLMMError(f"replicates must be a whole number of at least 2, not {replicates!r}.")
    is_weighted = roles.freq_weights or (roles.var_weights and family.discrete)
    if not family.has_likelihood or (needs_single_rows(family) and is_weighted):
        raise BigGLMMError(
            f"The bootstrap draws new responses, which this {family.name} model does not define. Use rows without "
            "weights, of a family with a likelihood."
        )
    if solution.residuals.understatement is not None and solution.choice is None:
        raise BigGLMMError(
            f"The response has heavier tails than the {family.name} family, so responses drawn at this fit's "
            "dispersion would give too narrow intervals. Leave method out of the fit, which then takes Pearson's."
        )


def _fit_replicates(solution: Solution, origin: Origin, n_replicates: int, seed: int | None) -> list[Floats]:
    """Return the estimates of those replicates that could be fitted."""
    control = replace(origin.control, tol=_TOLERANCE)
    if needs_single_rows(solution.model.family):
        control = replace(control, collapse=False)
    assert origin.source is not None
    with origin.executor() as executor:
        problem = reopen(solution, origin.source, control, executor, seed)
        n_cells = problem.dataset.sums.cells
        if _CELL_BYTES * n_cells > available_bytes(executor.memory_limit):
            raise BigGLMMError(f"Each replicate must hold its {n_cells:,} cells in memory. Raise memory_limit.")
        population = executor.share(BootstrapPopulation.of(solution, problem))
        replicates = executor.map(fit_replicate, list(range(n_replicates)), population, label="Bootstrap")
    return [estimates for estimates in replicates if estimates is not None]


def _percentile_limits(estimate: float, draws: Floats, alpha: float) -> Floats:
    """Return the limits of Efron's bias-corrected percentile interval."""
    normal = NormalDist()
    # Ties count half, and half a draw on either side keeps the share away from 0 and 1.
    share_below = ((draws < estimate).sum() + (draws == estimate).sum() / 2 + 0.5) / (len(draws) + 1)
    shift = 2 * normal.inv_cdf(share_below)
    shares = [normal.cdf(shift + normal.inv_cdf(share)) for share in (alpha / 2, 1 - alpha / 2)]
    return np.quantile(draws, shares, method="nearest")


def _summarise(estimate: float, draws: Floats, scale: Scale, alpha: float) -> _BootstrapRow:
    """Return a parameter's row. Its corrected value is twice the estimate less the draws' mean, on its own scale."""
    with np.errstate(all="ignore"):
        coordinates = scale.coordinate(draws)
        if not np.isfinite(coordinates).any():
            return _BootstrapRow(estimate, corrected=estimate)
        reflected = 2 * scale.coordinate(np.array(estimate)) - coordinates.mean()
        corrected = float(scale.value(np.clip(reflected, *scale.coordinate(np.array(scale.ends)))))
        lower, upper = _percentile_limits(estimate, draws, alpha)
        return _BootstrapRow(estimate, estimate - corrected, corrected, draws.std(ddof=1), lower, upper)


def bootstrap(
    solution: Solution, origin: Origin, replicates: int, alpha: float, seed: int | None
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the table of `Fit.bootstrap`, and a warning if some replicates could not be fitted."""
    import pandas as pd

    _check_bootstrap(solution, replicates)
    n_replicates = int(replicates)
    draws = np.array(_fit_replicates(solution, origin, n_replicates, seed))
    n_failed = n_replicates - len(draws)
    if len(draws) < max(2, (1 - _MAX_FAILED) * n_replicates):
        raise BigGLMMError(
            f"{n_failed} of the {n_replicates} replicates could not be fitted, as their responses are "
            "separated or do not converge. The rest would understate the spread. Use profile, or simplify the model."
        )

    n_coefficients = len(solution.names)
    scales = [REAL] * n_coefficients + solution.space.scales
    parameters = zip(all_estimates(solution), draws.T, scales, strict=True)
    rows = [_summarise(estimate, its_draws, scale, alpha) for estimate, its_draws, scale in parameters]
    for k in solution.model.smooths:  # smooths are not drawn anew, so their variances get only an estimate
        span = solution.space.slices[k]
        for i in range(n_coefficients + span.start, n_coefficients + span.stop):
            rows[i] = _BootstrapRow(rows[i].estimate)

    index = solution.names + [f"{row['parameter']} of {row['term']}" for row in solution.variance]
    table = pd.DataFrame(rows, index, list(_BootstrapRow._fields))
    return table, [ReplicatesFailed(n_failed, n_replicates)] if n_failed else []
