"""Whether two fits are of the same rows: the same responses, trials and weights."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bigglmm.arrays import Floats
from bigglmm.design import opening
from bigglmm.errors import BigGLMMError
from bigglmm.families.response import times
from bigglmm.fitting.reopening import reopen
from bigglmm.formula.nodes import Node
from bigglmm.io.rows.partitions import Partition
from bigglmm.io.rows.types import Types
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.prediction.reading import used_rows
from bigglmm.system.model import Model
from bigglmm.system.solution import Solution

_ANGLE = 0.7390851332  # radians from row to row; any angle that is no simple share of a circle will do
_SAME_SUM = 1e-9  # the relative difference within which two sums are of the same rows
_SAME_FINGERPRINT = 1e-5  # the difference allowed in a coefficient, as a share of its column's length


@dataclass(frozen=True)
class _Fingerprint:
    """One Fourier coefficient of each of some columns, with each one's sum of squares.

    It depends on the order of the rows, and not on how they are partitioned.
    """

    n_rows: int
    coefficients: NDArray[np.complex128]
    squares: Floats

    @classmethod
    def of(cls, columns: Floats) -> _Fingerprint:
        """Return the fingerprint of some (columns, rows)."""
        n_rows = columns.shape[1]
        return cls(n_rows, columns @ np.exp(1j * _ANGLE * np.arange(n_rows)), (columns**2).sum(axis=1))

    def __add__(self, later: _Fingerprint) -> _Fingerprint:
        """Return the fingerprint of these rows followed by the later ones, whose angles go on from where these end."""
        coefficients = self.coefficients + np.exp(1j * _ANGLE * self.n_rows) * later.coefficients
        return _Fingerprint(self.n_rows + later.n_rows, coefficients, self.squares + later.squares)


_NO_ROWS = _Fingerprint.of(np.zeros((3, 0)))


def _fingerprint_partition(partition: Partition, model: Model, types: Types, where: Node | None) -> _Fingerprint:
    """Return the fingerprint of the responses, their weights and their trials."""
    fingerprint = _NO_ROWS
    for _, observed in used_rows(partition, types, where, model):
        rows = model.family.response.prepare(observed)
        copies = times(np.ones_like(rows.total), observed.freq)
        weights = copies if model.family.takes_trials else times(copies, observed.var)
        fingerprint += _Fingerprint.of(np.array([rows.total, weights, rows.weight]))
    return fingerprint


def _fingerprint(fit: FittedModel) -> _Fingerprint:
    model = fit.solution.model
    source = fit.origin.rows(None, "compare")
    selection, where = opening.open_as_fitted(model.design, source, model.design.roles.columns)
    with fit.origin.executor() as executor:
        return executor.fold(_fingerprint_partition, selection.partitions, model, selection.types, where) or _NO_ROWS


def _have_same_fingerprint(a: FittedModel, b: FittedModel) -> bool:
    """Read both fits' rows, and return whether their responses, weights and any trials agree in the same order."""
    first, second = _fingerprint(a), _fingerprint(b)
    differs = np.abs(first.coefficients - second.coefficients) > _SAME_FINGERPRINT * np.sqrt(first.squares)
    responses_differ, weights_differ, trials_differ = differs
    have_trials = a.solution.model.family.takes_trials and b.solution.model.family.takes_trials
    return not (responses_differ or weights_differ or (have_trials and trials_differ))


def have_one_source(a: FittedModel, b: FittedModel) -> bool:
    """Return whether two fits were given the very same frame or files."""
    first, second = a.origin.source, b.origin.source
    if first is None or second is None or first.where != second.where:
        return False
    return first.path is second.path or (first.paths is not None and first.paths == second.paths)


def _observed_columns(solution: Solution) -> tuple[object, ...]:
    """Return what a fit takes as its response, its trials and its weights."""
    roles = solution.model.design.roles
    return roles.formula.outcome, roles.trials, roles.freq_weights, roles.var_weights


def _have_same_sums(a: Solution, b: Solution) -> bool:
    """Compare the count of the rows, the sum of their responses, and that of their trials or weights."""
    first, second = a.model.family, b.model.family
    # The weight of a count may hold its offset, and successes may also be taken as plain counts.
    weigh_alike = (
        "exposure" not in (first.response.merge, second.response.merge) and first.takes_trials == second.takes_trials
    )

    def sums(solution: Solution) -> list[float]:
        responses, weights = solution.accounting["sums"][:2]
        return [solution.nobs, responses, weights] if weigh_alike else [solution.nobs, responses]

    # A standardised response sums to rounding, so its sum is judged beside its standard deviation.
    slack = _SAME_SUM * np.sqrt(a.nobs * np.nan_to_num(a.dispersion))
    return np.allclose(sums(a), sums(b), rtol=_SAME_SUM, atol=slack)


def _reopens_on(fit: FittedModel, other: FittedModel) -> bool:
    """Return whether a fit accepts the rows of another as those that it was fitted to."""
    try:
        with other.origin.executor() as executor:
            reopen(fit.solution, other.origin.rows(None, "compare"), fit.origin.control, executor)
    except BigGLMMError:
        return False
    return True


def have_same_rows(a: FittedModel, b: FittedModel) -> bool:
    """Return whether two fits have the same responses, trials and weights. Without rows, only their sums can tell."""
    if not _have_same_sums(a.solution, b.solution):
        return False
    if a.origin.source is None or b.origin.source is None:
        return True
    share_source = have_one_source(a, b)
    share_columns = _observed_columns(a.solution) == _observed_columns(b.solution)
    if share_source and share_columns and a.solution.accounting["missing"] == b.solution.accounting["missing"]:
        return True
    with suppress(BigGLMMError):  # the files may be gone by now
        if not _have_same_fingerprint(a, b):  # they may yet be the same rows in another order
            return share_columns and not share_source and (_reopens_on(a, b) or _reopens_on(b, a))
    return True
