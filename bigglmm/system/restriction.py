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

    V holds the working weights of `gram`, which were taken at `v`. As they stay the same, the adjustment does not
    depend on the coefficients, which therefore still maximise the marginal likelihood.
    """

    system: System
    space: ParameterSpace
    gram: Gram
    theta: Floats

    def __call__(self, v: Floats) -> tuple[float, Floats]:
        """Return the adjustment and its gradient."""
        space, scaled = self.space, self.space.family.has_scale
        ratio = space.psi(self.theta)[0] / space.psi(v)[0] if scaled else 1.0
        return restriction(self.system.factor(v, self.gram.scaled(ratio)), space, v)


def restriction(factored: Factored, space: ParameterSpace, v: Floats) -> tuple[float, Floats]:
    """Return the adjustment and its gradient from the factors at v."""
    model = factored.model
    whole, effects = factored.restricted, factored.random
    count = model.n_coefficients - model.n_further
    logdet = whole.logdet - effects.logdet if model.wide.any() else whole.known_logdet - effects.known_logdet
    gradient = np.zeros(len(v))
    gradient[: space.n_covariance] = (effects.traces() - whole.traces()) / 2
    if space.family.has_scale:  # V is homogeneous in the variances and the dispersion together
        gradient[space.n_covariance] = count / 2 - np.where(space.is_variance, v, 0) @ gradient
    return (count * np.log(2 * np.pi) - logdet) / 2, gradient
