"""`Fit.diagnose`: checks of a fit against its own rows or others, which are streamed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.graph import Neighbours
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.formula.nodes import Node
from bigglmm.inference.evidence import checked_column
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.results.diagnostics.fitted_rows import (
    FittedTotals,
    check_fitted_rows,
    impossible_zeros_checks,
    predictor_given_data,
    sum_fitted_batch,
)
from bigglmm.results.diagnostics.flags import TINY_VARIANCE
from bigglmm.results.diagnostics.held_out import HeldOutComparison, HeldOutTotals, held_out_residuals
from bigglmm.results.diagnostics.held_out_checks import check_held_out_rows
from bigglmm.results.diagnostics.moran import spatial_checks
from bigglmm.results.diagnostics.row_sums import BatchSummer, LevelSums, RowSums, T, add_row_sums
from bigglmm.results.prediction.reading import open_rows, used_rows
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.runtime import Executor
from bigglmm.system.model import Model
from bigglmm.system.records import Test
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_SAME_SUM = 1e-9  # the relative difference within which two sums are of the same rows
_CENTRED_SUM = 1e-6  # the same in the sum's standard deviations, as a centred response sums to rounding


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
        lines = []
        for title, figures in tests.items():
            if figures:
                listed = ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
                lines.append(f"{title}: {listed}")
        lines += self.flags or ["No check was flagged."]
        return "\n".join([*lines, "", self.table.to_string(max_rows=20)])

    __repr__ = __str__


def _sum_partition(
    item: tuple[int, Partition],
    shared: tuple[BatchSummer[T], Model],
    types: Types,
    where: Node | None,
    names: Sequence[str],
    seed: int,
) -> RowSums[T] | None:
    """Return the sums over one partition's usable rows, or None if it has none.

    `item` is the partition with its number, which gives it random numbers of its own.
    """
    number, partition = item
    sum_batch, model = shared
    rng = np.random.default_rng([seed, number])
    sums: RowSums[T] | None = None
    for batch, observed in used_rows(partition, types, where, model):
        sums = add_row_sums(sums, sum_batch(batch, observed, names, rng))
    return sums


class _RowReader:
    """Reads a source as often as the checks need, with the model's columns and those in `names`."""

    def __init__(self, solution: Solution, source: Source, names: Sequence[str], seed: int, executor: Executor) -> None:
        self._model = solution.model
        self._source = source
        self._seed = seed
        self._executor = executor
        self._selection, self._where = open_rows(solution, source, self._model.design.roles.columns, names)

    def sums(self, sum_batch: BatchSummer[T], names: Sequence[str] = ()) -> RowSums[T]:
        """Return the sums over all the rows, and by the levels of the named columns."""
        shared = self._executor.share((sum_batch, self._model))
        arguments = shared, self._selection.types, self._where, names, self._seed
        items = enumerate(self._selection.partitions)
        sums: RowSums[T] | None = self._executor.fold(
            _sum_partition, items, *arguments, combine=add_row_sums, label="Checking"
        )
        if sums is None or not sums.totals.n_rows:
            raise BigGLMMError(f"No rows of {self._source.describe()} can be used for the checks.")
        return sums


def _distinct_names(names: Iterable[str | None]) -> list[str]:
    return list(dict.fromkeys(name for name in names if name))


def _fitted_sums_by_level(solution: Solution) -> Floats:
    """Return the fitted responses' sums by the levels of the checked column, or none if the fit has not kept them."""
    if solution.evidence is not None:
        by_level = solution.evidence.levels
    elif solution.checks is not None:
        by_level = solution.checks.levels
    else:
        return np.zeros(0)
    _, observed, *_ = by_level
    return observed


def _are_fitted_rows(solution: Solution, sums: RowSums[FittedTotals]) -> bool:
    """Return whether some rows have the number and the responses' sums of the fitted ones, by level too."""
    slack = _CENTRED_SUM * math.sqrt(solution.nobs * np.nan_to_num(solution.dispersion))
    of_rows = [sums.totals.n_read, sums.totals.response_sum]
    of_fit = [solution.nobs, solution.accounting["sums"][0]]
    if not np.allclose(of_rows, of_fit, rtol=_SAME_SUM, atol=slack):
        return False
    fitted = _fitted_sums_by_level(solution)
    column = checked_column(solution.model)
    if not len(fitted) or column not in sums.by_level or solution.model.design.infinite:
        return True
    observed = sums.by_level[column].observed
    # Sums of squares do not depend on the order of the levels.
    return math.isclose(observed @ observed, fitted @ fitted, rel_tol=_SAME_SUM, abs_tol=slack)


def _level_table(name: str, sums: LevelSums) -> pd.DataFrame:
    """Return `Diagnostics.table`."""
    import pandas as pd

    with np.errstate(all="ignore"):
        columns = {
            "rows": sums.n_rows if (sums.n_rows % 1).any() else sums.n_rows.astype(int),
            "observed": sums.observed,
            "expected": sums.expected,
            "ratio": sums.observed / sums.expected,
            "residual": sums.residuals(),
        }
    return pd.DataFrame(columns, pd.Index(sums.levels, name=name))


def _residuals_about_level(sums: LevelSums) -> Floats:
    """Return the areas' residuals, less the part that a common shift of all their predictors would explain."""
    residuals = sums.residuals()
    is_known = np.isfinite(residuals)
    direction = np.where(is_known, np.sqrt(sums.noise_variance), 0)
    return residuals - direction * (direction[is_known] @ residuals[is_known]) / (direction @ direction + TINY_VARIANCE)


def _is_spatial(model: Model) -> bool:
    return any(structure.setting.graphs or structure.term.has_field for structure in model.terms)


def _as_diagnostics(checks: dict[str, Test], table: pd.DataFrame, sample: Floats) -> Diagnostics:
    """Return the checks as the user gets them. `sample`, (2, rows), has some rows' means and quantile residuals."""
    import pandas as pd

    def figures(name: str) -> dict[str, float] | None:
        if name not in checks:
            return None
        return checks[name]["figures"] or None

    fitted, residuals = sample
    return Diagnostics(
        table=table,
        residuals=pd.DataFrame({"fitted": fitted, "residual": residuals}),
        dispersion=figures("dispersion"),
        zeros=figures("zeros"),
        moran=figures("moran"),
        flags=[check["flag"] for check in checks.values() if check["flag"]],
        level=figures("level"),
    )


def diagnose(
    solution: Solution,
    source: Source,
    by: str | None,
    graph: Neighbours | None,
    seed: int,
    executor: Executor,
    *,
    are_fitted_rows: bool,
) -> tuple[Diagnostics, list[Finding]]:
    """Return the checks, and any warnings about the rows.

    Unless `are_fitted_rows` says that they are the fitted ones, their sums decide whether they are taken as held out.
    """
    import pandas as pd

    model, family = solution.model, solution.model.family
    by = by or checked_column(model)
    if graph is not None and by is None:
        raise BigGLMMError("With graph=, name the column that holds its areas as by=.")
    # `area` is the column whose levels are checked for spatial correlation, if there is one.
    model_graphs = {name: each for structure in model.terms for name, each in structure.setting.graphs.items()}
    area = by if graph is not None or by in model_graphs else next(iter(model_graphs), None)
    names = _distinct_names([by, area, None if are_fitted_rows else checked_column(model)])

    # The rows are first summed as if they were the fitted ones. If they are not, they are read again as held out.
    reader = _RowReader(solution, source, names, seed, executor)
    as_fitted = reader.sums(partial(sum_fitted_batch, predictor_given_data(solution)), names)
    is_held_out = not (are_fitted_rows or _are_fitted_rows(solution, as_fitted))
    sums: RowSums[FittedTotals] | RowSums[HeldOutTotals]
    if is_held_out:
        comparison = HeldOutComparison.of(solution.for_prediction(), source, seed, executor)
        sums = reader.sums(comparison.sum_batch, _distinct_names([by, area]))

        def read_shifted(eta_shift: float) -> HeldOutTotals:
            return reader.sums(comparison.shifted(eta_shift).sum_batch).totals

        checks = check_held_out_rows(solution, sums.totals, read_shifted)
        checks |= impossible_zeros_checks(family, as_fitted.totals)
        sample = held_out_residuals(solution, sums.sample, np.random.default_rng(seed))
    else:
        sums = as_fitted
        checks = check_fitted_rows(solution, sums.totals)
        sample = sums.sample.quantities

    if family.takes_trials and not as_fitted.totals.n_not_one_trial:  # a binary mean fixes the variance and the zeros
        checks = {name: check for name, check in checks.items() if name == "level"}
    # Under a spatial term the errors of neighbours' predictions are alike, as they should be.
    if area is not None and area in sums.by_level and not (is_held_out and _is_spatial(model)):
        by_area = sums.by_level[area]
        residuals = _residuals_about_level(by_area) if is_held_out else by_area.residuals()
        neighbours = graph.join(by_area.levels, area) if graph else model_graphs[area]
        checks |= spatial_checks(neighbours, area, by_area.levels, residuals)

    table = _level_table(by, sums.by_level[by]) if by is not None and by in sums.by_level else pd.DataFrame()
    return _as_diagnostics(checks, table, sample), list(Remarks(respelled=sums.remarks.respelled).notes())
