"""The table of `Fit.totals`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.findings import Finding
from bigglmm.formula.nodes import columns_of
from bigglmm.inference.reference import reference_of
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.results.prediction.reading import open_rows
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.terms import all_terms
from bigglmm.results.totals.draws import draw_totals
from bigglmm.results.totals.keyed import Keys
from bigglmm.results.totals.limits import contrast_of, estimate_totals
from bigglmm.results.totals.request import STATISTICS, TotalsRequest, columns_of_mean
from bigglmm.results.totals.rows import Shard, SummedRows
from bigglmm.results.totals.scenarios import scenarios_of
from bigglmm.results.totals.sums import sum_rows
from bigglmm.results.totals.variance import TotalErrors, Totals, given_coefficients_if_averaged, with_variances_known
from bigglmm.runtime import Executor, memory_budget
from bigglmm.runtime.memory import format_bytes
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_COPIES_OF_SUMS = 4  # that a thread has while it merges them
_COPIES_OF_DRAWS = 6  # as sparse tables that are merged, as an array, and as a frame
_PARTS_OF_A_SHARD = 4
_MAX_SHARDS = 4**5  # beyond which it is a single level that is too large


def _bytes_for_sums(executor: Executor) -> int:
    """Return the most bytes that the sums of one reading may take."""
    return memory_budget.available_bytes(executor.memory_limit) // (_COPIES_OF_SUMS * (executor.threads + 1))


def _totals_by_shard(
    summed: SummedRows, partitions: Sequence[Partition], executor: Executor, remarks: list[Remarks], *, may_split: bool
) -> Iterator[Totals]:
    """Yield all the totals: from one reading, or from one for each share of the levels that fits in memory."""
    most_bytes = _bytes_for_sums(executor)
    shards = [Shard()]
    while shards:
        shard = shards.pop()
        sums = sum_rows(summed, partitions, shard, most_bytes, executor)
        if sums.tables is None:
            if not may_split:
                raise BigGLMMError("These totals are too many to draw within memory_limit. Raise it, or ask for fewer.")
            if not summed.by or shard.modulus >= _MAX_SHARDS:
                raise BigGLMMError(
                    f"One total has so many effects that its sums take more than the {format_bytes(most_bytes)} that "
                    "memory_limit leaves for them. Raise it, or give by= to split the rows."
                )
            shards += shard.split(_PARTS_OF_A_SHARD)
            continue
        remarks.append(sums.remarks)
        if sums.tables:
            yield Totals.of(summed.solution, sums.tables, len(summed.scenarios))


def _solution_of_errors(solution: Solution, request: TotalsRequest) -> Solution:
    """Return the solution whose covariance is used. A contrast keeps the reported errors of the coefficients."""
    return solution if request.versus else with_variances_known(solution)


def _estimates(solution: Solution, totals: Totals, request: TotalsRequest, memory_limit: int) -> Floats:
    """Return a row of `STATISTICS` for each total."""
    # Fields that cancel in a prediction do not where one of them is set to 0.
    has_all_terms = all(value is not None for value in request.versus.values())
    reference = reference_of(solution, all_terms(solution) if has_all_terms else None)
    given_beta = given_coefficients_if_averaged(solution)
    of_errors = _solution_of_errors(solution, request)
    tables = []
    for block in totals.blocks(solution):
        errors = TotalErrors(of_errors, given_beta, block, memory_limit)
        tables.append(estimate_totals(solution.model.family, block, errors, reference, request))
    return np.hstack(tables).T


def _check_draws(totals: Totals, n_draws: int, executor: Executor) -> None:
    needed = _COPIES_OF_DRAWS * totals.value.nbytes * n_draws
    if not memory_budget.fits(needed, executor.memory_limit):
        raise BigGLMMError(
            f"{n_draws:,} draws of {len(totals.weight):,} totals need about {format_bytes(needed)}. Ask for fewer "
            "draws or fewer levels of by, or raise memory_limit."
        )


def _frame(by: tuple[str, ...], keys: Keys, values: Floats, columns: object) -> pd.DataFrame:
    """Return the values as a frame that is sorted by their keys."""
    import pandas as pd

    if not by:
        return pd.DataFrame(values, ["all"], columns)
    index = pd.Index(keys[0], name=by[0]) if len(by) == 1 else pd.MultiIndex.from_arrays(keys, names=by)
    return pd.DataFrame(values, index, columns).sort_index()


def totals_table(
    solution: Solution, source: Source, request: TotalsRequest, executor: Executor, *, are_fitted_rows: bool
) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the totals of a source's rows, or their draws, and what the user should know."""
    roles = solution.model.design.roles
    weights = request.weight_nodes(roles, source)
    needed = roles.columns if are_fitted_rows else columns_of_mean(roles)
    selection, where = open_rows(solution, source, [*needed, *columns_of(*weights)], request.by)
    scenarios = scenarios_of(solution, request.versus, selection.types)
    summed = SummedRows(scenarios, request.by, weights, selection.types, where, are_fitted_rows)

    remarks: list[Remarks] = []
    keys = []
    values = []
    shards = _totals_by_shard(summed, selection.partitions, executor, remarks, may_split=request.draws is None)
    for totals in shards:
        keys.append(totals.keys)
        with np.errstate(all="ignore"):
            if request.draws is None:
                values.append(_estimates(solution, totals, request, executor.memory_limit))
            else:
                _check_draws(totals, request.draws, executor)
                sampler = _solution_of_errors(solution, request).posterior.sampler()
                draws = draw_totals(summed, selection.partitions, totals, sampler, request, executor)
                values.append(contrast_of(draws, totals.weight[:, None], request))
    if not keys:
        raise BigGLMMError(f"No row of {source.describe()} has all the columns and a weight above 0. Check the data.")

    all_keys = tuple(np.concatenate(label) for label in zip(*keys, strict=True))
    frame = _frame(request.by, all_keys, np.vstack(values), STATISTICS if request.draws is None else None)
    reading_warnings = [] if are_fitted_rows else [note for note in selection.notes if note.warning]
    return frame, [*reading_warnings, *sum(remarks, Remarks()).notes()]
