"""New responses from a fitted model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.findings.prediction import DrawnBeyondPole, NewLevelsAtZero
from bigglmm.io.rows.batches import Batch
from bigglmm.io.rows.source import Source
from bigglmm.results.prediction.new_levels import NewEffects, draw_new_effects
from bigglmm.results.prediction.prediction import drawn_sizes, with_sizes
from bigglmm.results.prediction.predictor import Predictor
from bigglmm.results.prediction.remarks import Remarks
from bigglmm.results.prediction.responses import mean_in_range
from bigglmm.runtime import Executor


@dataclass(frozen=True)
class Simulation:
    """From a batch of rows to their responses. effects: those of new levels, or None if these are to be 0."""

    predictor: Predictor
    seed: int
    effects: NewEffects | None

    @classmethod
    def of(cls, predictor: Predictor, source: Source, seed: int, executor: Executor) -> Simulation:
        """Returns the simulation of a source's rows, which are read for any new times or places."""
        solution = predictor.solution
        if not solution.model.family.has_likelihood:
            name = solution.model.family.name
            raise BigGLMMError(f"The {name} family has no distribution to draw from. Fit one that has.")
        if solution.effect_means.new_levels_at_zero:
            return cls(predictor, seed, None)
        effects = draw_new_effects(solution, predictor.random, source, with_sizes(predictor), seed, executor)
        return cls(predictor, seed, effects)

    @property
    def outputs(self) -> list[str]:
        return [self.predictor.solution.model.design.roles.formula.outcome.text]

    @property
    def columns(self) -> list[str]:
        return with_sizes(self.predictor)

    def _means(self, batch: Batch, seen: Remarks) -> Floats:
        """Returns the inverse link of each row's predictor, and below it any further predictors."""
        family, entries = self.predictor.solution.model.family, self.predictor.encoder(batch, seen)
        linear = self.predictor.linear(batch, entries, seen)
        mean = family.link.inverse(linear.eta)
        is_new = np.any([term.ids >= 0 for term in entries.new], axis=0) & np.isfinite(linear.eta)
        if self.effects is None:
            seen.rows[NewLevelsAtZero()] += int(is_new.sum())
        elif is_new.any():
            eta = linear.eta + sum(self.effects.of_term(term, entries)[:, 0] for term in entries.new)
            # A predicted mean and its limits hold a new level at the end of the family's range in the same way.
            mean[is_new] = mean_in_range(family, eta[is_new])
            if not family.link.increasing:
                beyond = is_new & (eta <= 0)
                mean[beyond] = np.nan
                seen.rows[DrawnBeyondPole()] += int(beyond.sum())
        return mean[None] if linear.further is None else np.vstack([mean, linear.further])

    def __call__(self, batch: Batch, seen: Remarks, position: tuple[int, int]) -> dict[str, Floats]:
        solution, family = self.predictor.solution, self.predictor.solution.model.family
        n, divisor = drawn_sizes(batch, self.predictor)
        with np.errstate(divide="ignore"):
            mean, *further = np.hstack([self._means(run, seen) for run in self.predictor.runs(batch)])
        drawn, known = np.full(batch.n, np.nan), ~np.isnan(mean)
        if family.zero_part:
            drawn[mean == 0] = 0
            known &= mean != 0
        for predictor in further:
            known &= ~np.isnan(predictor)
        distribution = family.distribution([predictor[known] for predictor in further])
        rng = np.random.default_rng([self.seed, *position])
        try:
            drawn[known] = distribution.draw(rng, mean[known], np.where(n > 0, n, 1)[known], solution.psi)
        except ValueError:
            raise BigGLMMError(
                f"Some rows of {batch.place} have a mean outside the {family.name} family's range."
            ) from None
        return {self.outputs[0]: np.where(n > 0, drawn / divisor, 0 if family.takes_trials else np.nan)}
