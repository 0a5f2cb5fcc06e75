"""The family's parameters that are no part of the working model, such as a negative binomial's size."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.optimize.newton import Known, propose
from bigglmm.passes.gram import Gram
from bigglmm.passes.passes import Passes
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.search_region import SearchRegion

# The secant may scale the information within these factors. Beyond them it shows the other estimates' own moves.
_FLATTEST, _STEEPEST = 0.15, 3.0


class Shapes:
    """One step of scoring at a time. information: on the shapes, as of the last step."""

    def __init__(self, passes: Passes, space: ParameterSpace, constants: Floats) -> None:
        self._passes, self._space, self._constants = passes, space, constants
        self._region = SearchRegion(space, fixed_positions=range(len(space) - len(space.shapes)))
        self._last: tuple[Floats, Floats] | None = None
        self.are_free = not space.is_fixed[space.shapes].all()
        self.information = np.eye(len(space.shapes))

    def step(self, x: Floats, v: Floats, covariance: Gram) -> tuple[Floats, float]:
        """The next v, and its distance in standard errors. covariance: of what is integrated out."""
        space, own, psi = self._space, self._space.shapes, self._space.psi(v)
        score, information = self._passes.shapes(x, psi, covariance)
        first = int(space.family.has_dispersion)
        score = score + space.family.likelihood.constant(self._constants, psi)[1 + first :]
        information = information + space.family.likelihood.constant_information(self._constants, psi)
        score = score * space.psi_slopes(psi)[own - space.n_covariance]
        information = space.family_information(psi, 1, information)[
            np.ix_(own - space.n_covariance, own - space.n_covariance)
        ]
        if self._last is not None and (moved := v[own] - self._last[0]).any():
            # The other estimates follow the shapes, and so flatten the criterion along the last step.
            image = information @ moved
            ratio = moved @ (self._last[1] - score) / (moved @ image)
            factor = np.clip(ratio, _FLATTEST, _STEEPEST) if ratio > 0 else 0.5
            information = information + (factor - 1) * np.outer(image, image) / (moved @ image)
        self._last, self.information = (v[own], score), information
        gradient, whole = np.zeros(len(v)), np.eye(len(v))
        gradient[own], whole[np.ix_(own, own)] = score, information
        return propose(v, Known(np.nan, gradient, whole), self._region, [])
