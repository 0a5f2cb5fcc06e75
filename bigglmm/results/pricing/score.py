"""`Fit.score`: how well a fit predicts some rows, which are streamed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.design.reading import label_of
from bigglmm.errors import BigGLMMError
from bigglmm.families.response import Observed, select, times
from bigglmm.findings import Finding
from bigglmm.findings.prediction import MeanOutOfRange
from bigglmm.formula.nodes import Column, Node
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.source import Source
from bigglmm.io.rows.types import Types
from bigglmm.limits import MAX_SCORED
from bigglmm.results.prediction.averaging import expectation_over_new_levels
from bigglmm.results.prediction.labels import code_label
from bigglmm.results.prediction.linear_predictor import LinearPredictor, distribution_at
from bigglmm.results.prediction.mixture import mean_in_range
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.reading import open_rows
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.pricing.exposure import exposure_of, observed_columns, observed_rows, row_weights
from bigglmm.results.pricing.lorenz import RankedSums
from bigglmm.results.pricing.losses import Predicted, RowLosses
from bigglmm.runtime import Executor
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_MAX_BINS = 2**16  # of the predicted rates of all the rows, or of one level
_MAX_BINS_OF_LEVELS = 2**19  # of all the levels together, which then take 17 MB
_LIFT_GROUPS = 10


@dataclass(frozen=True)
class Score:
    """deviance: over all the rows. log_score: a row's mean log-likelihood, so higher is better.

    actual_over_expected: the sum of the responses over that of the predictions. gini: how well those rank the rows.

    table: the same figures with `rows`, `exposure`, `actual` and `expected`, by the levels of `by` or in one row "all".
    lift: the rows in tenths of the exposure, by rising predicted rate.
    """

    deviance: float
    log_score: float
    actual_over_expected: float
    gini: float
    table: pd.DataFrame
    lift: pd.DataFrame

    def __str__(self) -> str:
        figures = (
            f"Deviance {self.deviance:.6g}, log score {self.log_score:.6g}, "
            f"actual over expected {self.actual_over_expected:.4g}, Gini {self.gini:.4g}"
        )
        return "\n\n".join([figures, self.table.to_string(max_rows=20), self.lift.to_string()])

    __repr__ = __str__


class _GroupSums(NamedTuple):
    """The sums over a group of rows. The rows count with their copies."""

    n_rows: float
    deviance: float
    loglik: float
    has_negative: bool
    ranked: RankedSums

    def merge(self, other: _GroupSums) -> _GroupSums:
        return _GroupSums(
            self.n_rows + other.n_rows,
            self.deviance + other.deviance,
            self.loglik + other.loglik,
            self.has_negative or other.has_negative,
            self.ranked.merge(other.ranked),
        )

    def coarsened(self, most_bins: int) -> _GroupSums:
        return self._replace(ranked=self.ranked.coarsened(most_bins))

    def figures(self) -> dict[str, float]:
        """Return its row of `Score.table`. A sum with negative parts has no shares, and so no Gini index."""
        exposure, actual, expected = self.ranked.sums.sum(axis=1)
        return {
            "rows": int(self.n_rows) if self.n_rows.is_integer() else self.n_rows,
            "exposure": exposure,
            "actual": actual,
            "expected": expected,
            "actual_over_expected": float(actual / expected),
            "deviance": self.deviance,
            "log_score": self.loglik / self.n_rows,
            "gini": np.nan if self.has_negative else self.ranked.gini(),
        }


@dataclass
class _ScoreSums:
    """The sums over all of some rows, if there are any, and by their levels of `by`."""

    overall: _GroupSums | None = None
    by_level: dict[Any, _GroupSums] = field(default_factory=dict)
    remarks: Remarks = field(default_factory=Remarks)

    def __add__(self, other: _ScoreSums) -> _ScoreSums:
        """Return the sums over the rows of both, with their rates in no more bins than the limits allow."""
        overall = self.overall or other.overall
        if self.overall and other.overall:
            overall = self.overall.merge(other.overall)
        by_level = dict(self.by_level)
        for level, sums in other.by_level.items():
            by_level[level] = by_level[level].merge(sums) if level in by_level else sums
        _check_levels(len(by_level))
        most_bins = min(_MAX_BINS_OF_LEVELS // max(len(by_level), 1), _MAX_BINS)
        return _ScoreSums(
            overall and overall.coarsened(_MAX_BINS),
            {level: sums.coarsened(most_bins) for level, sums in by_level.items()},
            self.remarks + other.remarks,
        )


def _check_levels(n_levels: int) -> None:
    if n_levels > MAX_SCORED:
        raise BigGLMMError(
            f"by has more than {MAX_SCORED:,} levels, which is the limit of score. For actual against expected by so "
            "many, use diagnose(by, data=)."
        )


def _mean_response(solution: Solution, linear: LinearPredictor) -> Floats:
    """Return each row's mean as `predict` has it, which is averaged over the effects of new levels."""
    expectation = expectation_over_new_levels(solution, linear, solution.psi, 0)[0]
    family = solution.model.family
    mean = expectation * np.exp(distribution_at(family, linear.further).log_mean_factor())
    return np.where(np.isinf(linear.eta), family.link.inverse(linear.eta), mean)


def _predicted(solution: Solution, linear: LinearPredictor, mean: Floats) -> Predicted:
    """Return the distribution at which the rows are scored: the family's, with that mean."""
    family = solution.model.family
    eta = linear.eta
    # If the mean is mu itself, eta is its link. Otherwise, under the log link, new levels add half their variance.
    if not family.has_mean_factor:
        eta = family.link.link(np.clip(mean, *family.means))
    elif family.link.is_exponential and not solution.effect_means.new_levels_at_zero:
        assert linear.new_level_variance is not None
        eta = eta + linear.new_level_variance / 2
    further = np.zeros((0, len(eta))) if linear.further is None else linear.further.eta
    return Predicted(mean_in_range(family, eta), further, np.isinf(linear.eta))


class _ScoredRows:
    """A batch of rows beside their predictions. Those that have none are left out of `batch`."""

    def __init__(self, batch: Batch, observed: Observed, predictor: Predictor, remarks: Remarks) -> None:
        solution = predictor.solution
        model = solution.model
        family = model.family
        linear = predictor.predict(batch, remarks)
        mean = _mean_response(solution, linear)
        is_outside = (mean < family.means[0]) | (mean > family.means[1])
        remarks.rows[MeanOutOfRange(family.name, family.link.name)] += int(is_outside.sum())

        is_known = np.isfinite(mean)
        self.batch = batch.take(is_known)
        if not self.batch.n:
            return
        observed = Observed._make(select(column, is_known) for column in observed)
        mean = mean[is_known]
        predicted = _predicted(solution, linear.take(is_known), mean)
        self._losses = RowLosses(family, solution.psi, model.design.roles, batch.place, observed, predicted)
        self._copies = times(np.ones(len(mean)), observed.freq)
        exposure = exposure_of(observed, model)
        expected = mean * row_weights(observed)
        self._actual = times(observed.y, observed.freq, observed.var)
        self._quantities = np.array([exposure, self._actual, expected])
        self._rate = expected / exposure

    def sums(self, rows: Ints) -> _GroupSums:
        """Return the sums over some of the rows."""
        return _GroupSums(
            n_rows=float(self._copies[rows].sum()),
            deviance=self._losses.deviance(rows),
            loglik=self._losses.loglik(rows),
            has_negative=bool((self._actual[rows] < 0).any()),
            ranked=RankedSums.of(self._rate[rows], self._quantities[:, rows]),
        )

    def sums_by_level(self, by: str) -> dict[Any, _GroupSums]:
        """Return the sums over each level of a column. A row without a level is in none."""
        has_level = self.batch.complete([by])
        if not has_level.any():
            return {}
        codes, levels = code_label(label_of(self.batch.take(has_level), Column(by)))
        order = np.argsort(codes, kind="stable")
        used, starts = np.unique(codes[order], return_index=True)
        _check_levels(len(used))
        members = np.split(np.flatnonzero(has_level)[order], starts[1:])
        return {level: self.sums(rows) for level, rows in zip(levels[used], members, strict=True)}


def _score_partition(
    partition: Partition, predictor: Predictor, by: str | None, types: Types, where: Node | None
) -> _ScoreSums:
    """Return the sums over those of a partition's rows that have a prediction."""
    sums = _ScoreSums()
    for batch, observed in observed_rows(partition, types, where, predictor.solution.model):
        with np.errstate(all="ignore"):
            scored = _ScoredRows(batch, observed, predictor, sums.remarks)
            if scored.batch.n:
                by_level = {} if by is None else scored.sums_by_level(by)
                sums += _ScoreSums(scored.sums(np.arange(scored.batch.n)), by_level)
    return sums


def _lift_table(ranked: RankedSums) -> pd.DataFrame:
    """Return `Score.lift`. Its last column is each tenth's actual rate over that of all the rows."""
    import pandas as pd

    exposure, actual, expected = ranked.by_equal_exposure(_LIFT_GROUPS)
    columns = {"exposure": exposure, "actual": actual, "expected": expected}
    columns |= {"actual_over_expected": actual / expected, "lift": actual / actual.mean()}
    return pd.DataFrame(columns, pd.RangeIndex(1, _LIFT_GROUPS + 1, name="decile"))


def score(
    solution: Solution, source: Source, by: str | None, random: tuple[int, ...], executor: Executor
) -> tuple[Score, list[Finding]]:
    """Return the scores of a source's rows, and any warnings about them. `random` numbers the terms to include."""
    import pandas as pd

    selection, where = open_rows(solution, source, observed_columns(solution.model), [] if by is None else [by])
    predictor = executor.share(Predictor(solution.for_prediction(), random))
    sums: _ScoreSums | None = executor.fold(
        _score_partition, selection.partitions, predictor, by, selection.types, where, label="Scoring"
    )
    if sums is None or sums.overall is None:
        raise BigGLMMError(f"No rows of {source.describe()} can be scored. They need the response and every term.")

    groups = {"all": sums.overall} if by is None else {level: sums.by_level[level] for level in sorted(sums.by_level)}
    with np.errstate(all="ignore"):
        figures = sums.overall.figures()
        rows = [group.figures() for group in groups.values()]
        lift = _lift_table(sums.overall.ranked)
    result = Score(
        deviance=figures["deviance"],
        log_score=figures["log_score"],
        actual_over_expected=figures["actual_over_expected"],
        gini=figures["gini"],
        table=pd.DataFrame(rows, pd.Index(list(groups), name=by), list(figures)),
        lift=lift,
    )
    return result, [*(note for note in selection.notes if note.warning), *sums.remarks.notes()]
