"""When PQL's iteration has converged."""

from __future__ import annotations

import numpy as np

from bigglmm.estimators.pql.state import Update

_ROUNDING = 3e-5  # standard errors: the noise in the update of an ill-conditioned system stays below this
_PATIENCE = 4  # updates without a gain of 5% on the shortest, after which such noise is all that is left


class StoppingRule:
    """dear: whether an iteration is. distance: the length of the last update."""

    def __init__(self, tol: float, dear: bool) -> None:
        self.tol, self.distance = tol, np.inf
        self._dear, self._shortest, self._stalled = dear, np.inf, 0

    def is_met(self, update: Update) -> bool:
        """To be asked once of each update."""
        before, self.distance = self.distance, update.distance
        gained = update.distance < 0.95 * self._shortest
        self._shortest, self._stalled = (update.distance, 0) if gained else (self._shortest, self._stalled + 1)
        # After a steep fall, one more like it would be below the tolerance: no dear pass is spent to see it.
        foretold = self._dear and update.distance < min(1000 * self.tol, before / 100, np.sqrt(self.tol * before))
        is_noise = update.distance < _ROUNDING and self._stalled >= _PATIENCE
        return update.settled and (update.distance < self.tol or foretold or is_noise)
