"""The family's parameters that are no part of the working model, such as a negative binomial's size."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.optimize.protocols import Quadratic
from bigglmm.optimize.steps import Proposal, propose
from bigglmm.passes.gram import Gram
from bigglmm.passes.passes import Passes
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.search_region import SearchRegion

# The secant may scale the information within these factors. Beyond them it shows the moves of the other estimates.
_FLATTEST = 0.15
_STEEPEST = 3.0


class ShapeScoring:
    """Takes one step of scoring in the shapes at a time. `information` is that on them, as of the last step."""

    def __init__(self, passes: Passes, space: ParameterSpace, constants: Floats) -> None:
        """`constants` are the family's sums over the rows that do not depend on the parameters."""
        self._passes = passes
        self._space = space
        self._constants = constants
        # The shapes come last in theta, and all that precedes them is fixed here.
        self._region = SearchRegion(space, fixed_positions=range(len(space) - len(space.shapes)))
        self._last_shapes: Floats | None = None
        self._last_score = np.zeros(len(space.shapes))
        self.are_free = not space.is_fixed[space.shapes].all()
        self.information = np.eye(len(space.shapes))

    def _derivatives(self, coef: Floats, theta: Floats, covariance: Gram) -> tuple[Floats, Floats]:
        """Return the score and the information of the shapes on the search's scale, from one pass."""
        space, family = self._space, self._space.family
        psi = space.psi(theta)
        in_psi = space.shapes - space.n_covariance
        score, information = self._passes.shapes(coef, psi, covariance)
        score = score + family.likelihood.constant(self._constants, psi)[1:][in_psi]
        information = information + family.likelihood.constant_information(self._constants, psi)
        information = space.family_information(psi, 1, information)[np.ix_(in_psi, in_psi)]
        return score * space.psi_slopes(psi)[in_psi], information

    def _flattened(self, information: Floats, shapes: Floats, score: Floats) -> Floats:
        """Return the information, rescaled along the last step to match the fall in the score over that step.

        The other estimates follow the shapes, so the score falls more slowly than the information predicts. If it did
        not fall at all, the information along the step is halved.
        """
        if self._last_shapes is None or np.array_equal(shapes, self._last_shapes):
            return information
        step = shapes - self._last_shapes
        predicted_fall = information @ step
        ratio = step @ (self._last_score - score) / (step @ predicted_fall)
        factor = np.clip(ratio, _FLATTEST, _STEEPEST) if ratio > 0 else 0.5
        return information + (factor - 1) * np.outer(predicted_fall, predicted_fall) / (step @ predicted_fall)

    def step(self, coef: Floats, theta: Floats, covariance: Gram) -> Proposal:
        """Return the next theta. `covariance` is that of what is integrated out, on the Gram matrix's pattern."""
        shapes = self._space.shapes
        score, information = self._derivatives(coef, theta, covariance)
        self.information = self._flattened(information, theta[shapes], score)
        self._last_shapes = theta[shapes]
        self._last_score = score
        gradient = np.zeros(len(theta))
        gradient[shapes] = score
        on_theta = np.eye(len(theta))
        on_theta[np.ix_(shapes, shapes)] = self.information
        return propose(theta, Quadratic(np.nan, gradient, on_theta), self._region)
