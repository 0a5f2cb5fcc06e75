"""What REML adds to a marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.passes.gram import Gram
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.system import Factored, System


@dataclass(frozen=True, eq=False)
class Restriction:
    """Cox and Reid's (1987) adjustment, -log |X'V^-1 X| / 2, as a function of the variances.

    V holds the working weights of `gram`, which were taken at `theta`. As they stay the same, the adjustment does not
    depend on the coefficients, which therefore still maximise the marginal likelihood.
    """

    system: System
    space: ParameterSpace
    gram: Gram
    theta: Floats

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """Return the adjustment and its gradient."""
        gram = self.gram
        if self.space.family.has_scale:
            gram = gram.scaled(self.space.psi(self.theta)[0] / self.space.psi(theta)[0])
        return restriction(self.system.factor(theta, gram), self.space, theta)


def restriction(factored: Factored, space: ParameterSpace, theta: Floats) -> tuple[float, Floats]:
    """Return what REML adds to the log-likelihood, and its gradient in theta, from the factors at theta.

    That is (p log(2 pi) - log |X'V^-1 X|) / 2, over the p coefficients of the first predictor.
    """
    model = factored.model
    with_beta = factored.restricted
    without_beta = factored.random
    if model.wide.any():
        logdet = with_beta.logdet - without_beta.logdet
    else:  # the two share their sparse factor, whose determinant need not be known
        logdet = with_beta.known_logdet - without_beta.known_logdet
    n_integrated = model.n_coefficients - model.n_further
    gradient = np.zeros(len(theta))
    gradient[: space.n_covariance] = (without_beta.traces() - with_beta.traces()) / 2
    if space.family.has_scale:  # V is homogeneous in the variances and the dispersion together
        gradient[space.n_covariance] = n_integrated / 2 - np.where(space.is_variance, theta, 0) @ gradient
    return (n_integrated * np.log(2 * np.pi) - logdet) / 2, gradient
