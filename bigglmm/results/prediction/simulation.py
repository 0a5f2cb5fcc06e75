"""The column of `Fit.simulate`: a new response for each row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.findings.prediction import DrawnBeyondPole, NewLevelsAtZero
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.source import Source
from bigglmm.results.prediction.mixture import mean_in_range
from bigglmm.results.prediction.new_effects import NewEffects, draw_new_effects
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.sizes import is_share, new_response_sizes, size_columns
from bigglmm.runtime import Executor


def _inputs(predictor: Predictor) -> list[str]:
    return list(dict.fromkeys(predictor.columns + size_columns(predictor.solution.model)))


@dataclass(frozen=True)
class Simulation:
    """Draws the responses of batches of rows. `effects` has those of new levels, or is None if they are to be 0."""

    predictor: Predictor
    seed: int
    effects: NewEffects | None

    @classmethod
    def of(cls, predictor: Predictor, source: Source, seed: int, executor: Executor) -> Simulation:
        """Return the simulation of a source's rows, which are read for any new times or places."""
        solution = predictor.solution
        family = solution.model.family
        if not family.has_likelihood:
            raise BigGLMMError(f"The {family.name} family has no distribution to draw from. Fit one that has.")
        if solution.effect_means.new_levels_at_zero:
            return cls(predictor, seed, None)
        effects = draw_new_effects(solution, predictor.random, source, _inputs(predictor), seed, executor)
        return cls(predictor, seed, effects)

    @property
    def inputs(self) -> list[str]:
        """The columns that the rows must have."""
        return _inputs(self.predictor)

    @property
    def outputs(self) -> list[str]:
        """The one column that `compute` gives, which is named as the response."""
        return [self.predictor.solution.model.design.roles.formula.outcome.text]

    def compute(self, batch: Batch, remarks: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        """Return a response for each of some complete rows. Their position in the input seeds the draws."""
        solution = self.predictor.solution
        family = solution.model.family
        n = new_response_sizes(batch, solution.model)
        with np.errstate(divide="ignore"):
            mu, *further = np.hstack([self._mu_and_further(run, remarks) for run in self.predictor.runs(batch)])

        # A row with an unknown predictor stays NaN. Under a part for zeros, one with a mean of 0 is 0 without a draw.
        y = np.full(batch.n, np.nan)
        is_drawn = ~np.isnan(mu)
        if family.zero_part:
            y[mu == 0] = 0
            is_drawn &= mu != 0
        for eta in further:
            is_drawn &= ~np.isnan(eta)
        distribution = family.distribution([eta[is_drawn] for eta in further])
        rng = np.random.default_rng([self.seed, *position])
        try:
            y[is_drawn] = distribution.draw(rng, mu[is_drawn], np.where(n > 0, n, 1)[is_drawn], solution.psi)
        except ValueError:
            raise BigGLMMError(
                f"Some rows of {batch.place} have a mean outside the {family.name} family's range."
            ) from None
        if is_share(solution.model):
            y /= n
        without_size = 0 if family.takes_trials else np.nan
        return {self.outputs[0]: np.where(n > 0, y, without_size)}

    def _mu_and_further(self, batch: Batch, remarks: Remarks) -> Floats:
        """Return, as (K, rows), each row's mu with the drawn effects of its new levels, and its further predictors."""
        family = self.predictor.solution.model.family
        encoded = self.predictor.encoder.encode(batch, remarks)
        linear = self.predictor.predict_encoded(batch, encoded, remarks)
        mu = family.link.inverse(linear.eta)
        is_new = np.any([new.codes >= 0 for new in encoded.new_levels], axis=0) & np.isfinite(linear.eta)
        if self.effects is None:
            remarks.rows[NewLevelsAtZero()] += int(is_new.sum())
        elif is_new.any():
            eta = linear.eta + sum(self.effects.added_to_eta(new, encoded)[:, 0] for new in encoded.new_levels)
            # A predicted mean and its limits clip a new level to the family's range in the same way.
            mu[is_new] = mean_in_range(family, eta[is_new])
            if not family.link.increasing:
                is_beyond = is_new & (eta <= 0)
                mu[is_beyond] = np.nan
                remarks.rows[DrawnBeyondPole()] += int(is_beyond.sum())
        return mu[None] if linear.further is None else np.vstack([mu, linear.further.eta])
