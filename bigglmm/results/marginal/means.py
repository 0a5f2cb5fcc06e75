"""Estimated marginal means, as emmeans has them: the predictions at the mean rows of the reference grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats
from bigglmm.design.design import Design
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.findings.analysis import InestimableMeans
from bigglmm.fitting.reopening import Origin
from bigglmm.formula.nodes import Column, Node
from bigglmm.formula.terms import Factor
from bigglmm.limits import MAX_MEANS
from bigglmm.results.arguments import check_alpha
from bigglmm.results.marginal.grid_rows import GridRows, covariances, estimates, grid_rows, standardised_errors
from bigglmm.results.marginal.nested_factors import find_nested_factors
from bigglmm.results.marginal.reference_grid import ReferenceGrid, find_factor, levels_of
from bigglmm.results.marginal.settings import GridSettings, accounting_with
from bigglmm.results.prediction.delta_method import linked_mean, wald_interval
from bigglmm.results.prediction.linear_predictor import FurtherPredictors, LinearPredictor, distribution_at
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd


class MarginalMeans(NamedTuple):
    """levels: each mean's level of each factor. columns: `mean`, `se`, `lower` and `upper`.

    n_not_finite: how many of the means are NaN or infinite on the scale of the link.
    """

    levels: list[Array]
    columns: dict[str, Floats]
    n_not_finite: int


def column_means(solution: Solution, origin: Origin, data: object, purpose: str = "means") -> dict[str, float]:
    """Return the mean of each column of numbers over the fitted rows."""
    return dict(accounting_with("means", solution, origin, data, purpose).get("means", ()))


def with_infinite_levels(eta: Floats, grid: ReferenceGrid) -> Floats:
    """Return eta as infinite where it averages over a level with an infinite coefficient, and NaN if of both signs."""
    has_low = np.zeros(len(eta), bool)
    has_high = np.zeros(len(eta), bool)
    for labels, signs in grid.design.infinite.items():
        key = grid.design.parts.key(labels)
        has_low |= grid.share_flagged(key, signs == -1) > 0
        has_high |= grid.share_flagged(key, signs == 1) > 0
    return np.select([has_low & has_high, has_low, has_high], [np.nan, -np.inf, np.inf], eta)


def predict_on_grid(solution: Solution, grid: ReferenceGrid, eta_rows: GridRows) -> LinearPredictor:
    """Return the linear predictors at the grid's mean rows."""
    model = solution.model
    eta = estimates(solution, eta_rows)
    is_inestimable = np.isnan(eta)
    eta = eta + sum(map(grid.mean, model.design.roles.formula.offsets))

    further = psi_covariance = None
    further_rows = [grid_rows(solution, grid, k) for k in range(1, model.family.n_predictors)]
    if further_rows:
        all_rows = [eta_rows, *further_rows]
        further = FurtherPredictors(
            eta=np.array([estimates(solution, rows) for rows in further_rows]),
            covariance=np.array([[covariances(solution, a, b) for a in all_rows] for b in further_rows]),
        )
        # Where a zero is certain, the rest of the model has had no rows, and needs none.
        eta = np.where(is_inestimable & distribution_at(model.family, further).is_certainly_zero(), -np.inf, eta)
        if model.n_further and solution.uncertainty.cov_beta_theta is not None:
            # The family's parameters follow the structures' in theta, and covary with the dense part of coef.
            with_psi = solution.uncertainty.cov_beta_theta[:, solution.space.n_covariance :]
            psi_covariance = np.array([(rows.over_coef[:, model.n_sparse :] @ with_psi).T for rows in all_rows])

    eta = with_infinite_levels(eta, grid)
    variance = np.where(np.isfinite(eta), covariances(solution, eta_rows, eta_rows), np.nan)
    return LinearPredictor(eta, variance, further=further, psi_covariance=psi_covariance)


def grid_of(
    solution: Solution, factors: Sequence[Factor], means: Mapping[str, float], at: GridSettings | None = None
) -> ReferenceGrid:
    """Return the grid that has a result for each combination of the factors' levels, the first varying fastest."""
    kept = [factor.node for factor in reversed(factors)]
    return ReferenceGrid(solution.model.design, kept, means, find_nested_factors(solution), *(at or ()))


def means_of(
    solution: Solution,
    factors: Sequence[Factor],
    numbers: Mapping[str, float],
    kind: str,
    alpha: float,
    at: GridSettings | None = None,
) -> MarginalMeans:
    """Return a mean for each combination of the factors' levels, the first varying fastest.

    `numbers` has the value of each column of numbers that `at` does not set. Combinations that the factors' nesting
    rules out have no mean.
    """
    grid = grid_of(solution, factors, numbers, at)
    eta_rows = grid_rows(solution, grid)
    linear = predict_on_grid(solution, grid, eta_rows)
    multipliers = standardised_errors(solution, eta_rows, linear.variance).half_width(check_alpha(alpha))
    link, linked = (None, linear) if kind == "link" else linked_mean(solution, linear)

    exists = grid.exists()
    return MarginalMeans(
        levels=[grid.values_of(factor.node)[exists] for factor in factors],
        columns={name: values[exists] for name, values in wald_interval(link, linked, multipliers).items()},
        n_not_finite=int((~np.isfinite(linked.eta[exists])).sum()),
    )


def find_factors(design: Design, factor: str, by: str | Sequence[str] | None, at: GridSettings) -> list[Factor]:
    """Return the factor and those of `by`. A number that `at` sets counts as one. Too many combinations are refused."""

    def find(name: object, argument: str) -> Factor:
        if isinstance(name, str) and name in at.numbers:
            return Factor(name, Column(name))
        return find_factor(design, name, argument)

    def n_levels(node: Node) -> int:
        is_number = isinstance(node, Column) and node.name in at.numbers
        return len(at.numbers[node.text] if is_number else levels_of(design, node))

    factors = [find(factor, "factor")]
    if by is not None:
        names = by if isinstance(by, list | tuple) else [by]
        factors += [find(name, "by") for name in names]
    if len({each.node for each in factors}) < len(factors):
        raise BigGLMMError(f"{factor!r} and by name the same factor twice. Name each once.")
    n_means = math.prod(n_levels(each.node) for each in factors)
    if n_means > MAX_MEANS:
        raise BigGLMMError(
            f"These are {n_means:,} means, and the limit is {MAX_MEANS:,}. Use predict on the rows you need."
        )
    return factors


def title_of(factor: Factor) -> str:
    """Return what a table calls a factor: its column if it is one, and otherwise its spelling in the formula."""
    return factor.node.name if isinstance(factor.node, Column) else factor.name


def index_of(columns: Sequence[Array], names: Sequence[str]) -> pd.Index:
    """Return the index of one or several columns of labels."""
    import pandas as pd

    if len(columns) == 1:
        return pd.Index(columns[0], name=names[0])
    return pd.MultiIndex.from_arrays(columns, names=names)


def check_choices(kind: object, pairwise: object) -> None:
    """Refuse values that these two arguments of `Fit.means` cannot have."""
    if not isinstance(pairwise, bool | np.bool_):
        raise BigGLMMError(f"pairwise must be True or False, not {pairwise!r}.")
    if kind not in ("link", "response"):
        raise BigGLMMError(f'kind must be "link" or "response", not {kind!r}.')


def marginal_means(
    solution: Solution,
    factors: Sequence[Factor],
    numbers: Mapping[str, float],
    kind: str,
    alpha: float,
    at: GridSettings,
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the table of `Fit.means`, and any warning about it. The arguments are those of `means_of`."""
    import pandas as pd

    means = means_of(solution, factors, numbers, kind, alpha, at)
    index = index_of(means.levels, [title_of(factor) for factor in factors])
    notes: list[Finding] = [InestimableMeans(means.n_not_finite)] if means.n_not_finite else []
    return pd.DataFrame(means.columns, index).rename(columns={"mean": "estimate"}), notes
