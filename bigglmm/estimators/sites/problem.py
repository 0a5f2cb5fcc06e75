"""The small problem: one random term over its sites, or several as one, whatever the number of rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.covariance import Structure
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.sites.joint import Joint, JointPrior
from bigglmm.estimators.sites.terms import Cells, Interpolants, Normals
from bigglmm.findings import Finding
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.records import MonteCarloAccuracy
from bigglmm.system.search_region import SearchRegion


@dataclass(frozen=True, eq=False)
class SiteProblem:
    """Unit i has eta = offset + X (beta - beta0) + b[site]. To that is added a quadratic in beta - beta0.

    The quadratic, `score` and `information`, stands for what varies within sites once their rows are summarised.
    counts: by site, the total, the weight, and the total that beta0 and b0 expect.
    joint: all the terms, if there are several. `structure` is then only the one that names the problem.
    """

    terms: Cells | Interpolants | Normals
    X: Floats
    offset: Floats
    site: Ints
    structure: Structure
    space: ParameterSpace
    beta0: Floats
    b0: Floats
    v0: Floats
    score: Floats
    information: Floats
    counts: Floats
    summarised: bool
    reml: bool = False
    joint: Joint | None = None

    @property
    def q(self) -> int:
        return len(self.b0)

    @property
    def has_gradient(self) -> bool:
        """Whether there is a formula for the gradient of its Laplace likelihood, which is else differenced."""
        return not self.reml and self.joint is None

    @property
    def p(self) -> int:
        """The coefficients that are parameters, and not integrated out."""
        return 0 if self.reml else len(self.beta0)

    @property
    def region(self) -> SearchRegion:
        return SearchRegion(self.space, self.p)

    @property
    def start(self) -> Floats:
        return np.append(self.beta0[: self.p], self.v0)

    @property
    def is_independent(self) -> bool:
        return self.joint is None and self.structure.term.is_iid

    @cached_property
    def _members(self) -> sparse.csr_matrix:
        n = len(self.site)
        return sparse.csr_matrix((np.ones(n), (self.site, np.arange(n))), (self.q, n))

    def by_site(self, values: Floats) -> Floats:
        """Sums over the first axis."""
        return totals(self.site, values, self.q) if values.ndim == 1 else self._members @ values

    def eta(self, beta: Floats, b: Floats) -> Floats:
        return self.offset + self.X @ (beta - self.beta0) + b[self.site]

    def covers(self, beta: Floats, draws: Floats) -> bool:
        """Tell whether draws of the effects, in columns, all stay where the summaries of the rows hold."""
        ends = (draws.min(1), draws.max(1)) if self.summarised else ()
        return all(self.terms.covers(self.eta(beta, end)) for end in ends)

    def held(self, beta: Floats) -> tuple[float, Floats]:
        """The quadratic and its gradient."""
        slope = self.score - self.information @ (beta - self.beta0)
        return float((beta - self.beta0) @ (self.score + slope)) / 2, slope

    def prior(self, v: Floats) -> DensePrior | JointPrior:
        """For independent sites, the covariance is its diagonal alone."""
        if self.joint is not None:
            return JointPrior(self.joint, v)
        if self.is_independent:
            return DensePrior(np.full(self.q, v[0]), lambda: [None])
        prior = self.structure.prior(v[: self.space.n_covariance])
        if isinstance(prior, DensePrior):
            return prior
        return DensePrior(prior.times(np.eye(self.q)), lambda: prior.derivatives_times(np.eye(self.q)))


@dataclass(frozen=True, eq=False)
class SiteFit:
    """covariance, spread: of beta and of v. mode: of the effects, and `shift` to their mean, if that is known.

    draws: of the effects given the data, in columns. covered: whether every predictor stayed within its interpolant.
    The last three are as in `Estimation`.
    """

    beta: Floats
    v: Floats
    covariance: Floats
    spread: Floats
    mode: Floats
    llf: float
    converged: bool
    covered: bool = True
    shift: Floats | None = None
    draws: Floats | None = None
    notes: list[Finding] = field(default_factory=list)
    distance: float | None = None
    llf_se: float | None = None
    monte_carlo: MonteCarloAccuracy | None = None
