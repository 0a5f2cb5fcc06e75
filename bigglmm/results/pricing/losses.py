"""The log-likelihood and the deviance of some rows at their predicted means, from the family's likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Index
from bigglmm.design import response
from bigglmm.design.variables import Roles
from bigglmm.families import make_family
from bigglmm.families.base import Family
from bigglmm.families.likelihood import CellArrays, take_cells
from bigglmm.families.links import LOG, LOGIT
from bigglmm.families.response import Observed, select

_SEARCH_RANGE = 24.0  # to either side of the response, in the log or the log odds of the best mean
_N_BISECTIONS = 26  # which leave an error of 1e-6 there, and of its square in the log-likelihood
_NO_ZEROS = -50.0  # the log odds of a zero that stand for a chance of 0


class Predicted(NamedTuple):
    """What the fit says of some rows: mu, and any further predictors as (K - 1, rows).

    is_certain: flags the rows whose response is certain to be at the end of its range, by an infinite predictor.
    """

    mu: Floats
    further: Floats
    is_certain: Bools


class RowLosses:
    """The losses of a batch of rows. The family is taken under its default link, which reaches every mean."""

    def __init__(
        self, fitted: Family, psi: Floats, roles: Roles, place: str, observed: Observed, predicted: Predicted
    ) -> None:
        """Work out each row's log-likelihood and deviance. `place` says where the rows are from, for a refusal."""
        self._family = make_family(fitted.name, None, fitted.zero_part)
        self._psi = psi
        self._observed = observed._replace(offset=None)  # the mean holds it
        rows = response.rows_of(self._observed, roles, self._family, place)
        copies = np.ones(len(observed.y)) if observed.freq is None else observed.freq
        extra = np.array(rows.extra) if len(rows.extra) else None
        self._cells = CellArrays(np.array(rows.total), np.array(rows.weight), None, np.array(copies), extra)

        # Each row is a cell of its own. A response other than the one that was predicted as certain is impossible.
        y = rows.total / rows.weight
        self._at_prediction = self._loglik(self._cells, predicted.mu, predicted.further)
        is_impossible = predicted.is_certain & ~np.isclose(y, predicted.mu)
        self._at_prediction[is_impossible] = -np.inf
        scale = psi[0] if fitted.has_scale and not fitted.zero_part else 1.0
        self._deviance = 2 * scale * np.maximum(self._saturated(y, predicted.further) - self._at_prediction, 0)

    def _loglik(self, cells: CellArrays, mu: Floats, further: Floats) -> Floats:
        """Return the part of each row's log-likelihood that depends on its predictors."""
        etas = [self._family.link.link(mu), *further]
        return self._family.likelihood.derivatives(cells, etas, self._psi, 0).value

    def _saturated(self, y: Floats, further: Floats) -> Floats:
        """Return each row's log-likelihood in the saturated model, which is the most that `_loglik` can be.

        A response at an end of its range can be made certain, and so gets 0.
        """
        family = self._family
        lowest, highest = family.means
        inside = np.flatnonzero((y > lowest) & (y < highest))
        saturated = np.zeros(len(y))
        if not len(inside):
            return saturated
        cells = take_cells(self._cells, inside)
        further = np.ascontiguousarray(further[:, inside])
        if family.zero_part:
            further[:] = _NO_ZEROS
        best = y[inside] if family.is_glm or np.isinf(lowest) else self._best_means(cells, y[inside], further)
        saturated[inside] = self._loglik(cells, best, further)
        return saturated

    def _best_means(self, cells: CellArrays, y: Floats, further: Floats) -> Floats:
        """Return the mu at which each row is likeliest, which only in a GLM is its response. It bisects the score."""
        family = self._family
        scale = LOG if np.isinf(family.means[1]) else LOGIT
        position = scale.link(y)
        step = _SEARCH_RANGE
        for _ in range(_N_BISECTIONS):
            etas = [family.link.link(scale.inverse(position)), *further]
            score = family.likelihood.derivatives(cells, etas, self._psi, 1).partial(0)
            step /= 2
            position = position + np.where((score > 0) == family.link.increasing, step, -step)
        return scale.inverse(position)

    def deviance(self, rows: Index) -> float:
        """Return the deviance of some of the rows. As in a GLM, it is not divided by a dispersion."""
        return float(self._deviance[rows].sum())

    def loglik(self, rows: Index) -> float:
        """Return the log-likelihood of some of the rows, with every constant, or NaN if the family has none."""
        family = self._family
        if not family.has_likelihood:
            return np.nan
        observed = Observed._make(select(column, rows) for column in self._observed)
        constants = family.response.prepare(observed).constants
        of_psi = family.likelihood.cell_terms(take_cells(self._cells, rows), self._psi)[0]
        return float(self._at_prediction[rows].sum() + of_psi + family.likelihood.constant(constants, self._psi)[0])
