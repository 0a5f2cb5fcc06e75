"""What the points of the marginal likelihoods over all rows have in common."""

from __future__ import annotations

from dataclasses import dataclass

from bigglmm.arrays import Floats
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.system import Factored
from bigglmm.system.working import STEP_LEVELS, average_information, expected_information


@dataclass(eq=False, kw_only=True)
class LikelihoodPoint:
    """A marginal log-likelihood at some parameters, with the normal approximation of the effects there."""

    theta: Floats
    coef: Floats
    """The centre of that approximation, with the coefficients."""
    factored: Factored
    partial_loglik: float
    """The log-likelihood but for the sparse factor's determinant, which probes give only at the end of a fit."""
    gradient: Floats
    directions: Floats
    """dD/dtheta times the dual D^-1 b, with a column for each covariance parameter."""
    family_information: Floats

    @property
    def rounding_error(self) -> float:
        return self.factored.priors.rounding_error

    def covariance_information(self) -> Floats:
        """Return the working linear model's information on the covariance parameters, which is enough to steer by."""
        factored = self.factored
        if factored.model.n_effects <= STEP_LEVELS:
            return expected_information(factored, self.directions.shape[1])
        try:
            return average_information(factored, factored.joint, self.directions)
        except NotPositive:  # signed weights may leave the coefficients' information indefinite
            return average_information(factored, factored.integrated, self.directions)
