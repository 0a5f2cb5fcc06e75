"""The small problem: one random term over its sites, or several as one, whatever the number of rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bigglmm.arrays import Floats, Ints, totals
from bigglmm.covariance import Structure
from bigglmm.covariance.prior import DensePrior
from bigglmm.estimators.sites.joint import JointPrior, JointTerms
from bigglmm.estimators.sites.terms import CellDensity, InterpolatedDensity, NormalDensity
from bigglmm.findings import Finding
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.records import MonteCarloAccuracy
from bigglmm.system.search_region import SearchRegion


@dataclass(eq=False, kw_only=True)
class SiteProblem:
    """Unit i has eta = offset + X (beta - beta0) + b[site], where beta0, b0 and theta0 are where the rows were read.

    To the units' log-density is added a quadratic in beta - beta0, with this `score` and `information`. It stands for
    what varies within sites once their rows are summarised.
    """

    density: CellDensity | InterpolatedDensity | NormalDensity
    X: Floats
    offset: Floats
    site: Ints
    structure: Structure
    space: ParameterSpace
    beta0: Floats
    b0: Floats
    theta0: Floats
    score: Floats
    information: Floats
    counts: Floats
    """Three rows by site: the total response, the weight, and the total that beta0 and b0 expect."""
    summarised: bool
    reml: bool
    joint: JointTerms | None = None
    """All the terms, if there are several. `structure` is then only the one that names the problem."""

    @property
    def n_sites(self) -> int:
        return len(self.b0)

    @property
    def n_beta(self) -> int:
        """The number of coefficients that are parameters, and are not integrated out. They come before theta."""
        return 0 if self.reml else len(self.beta0)

    @property
    def has_gradient(self) -> bool:
        """Whether there is a formula for the gradient of its Laplace likelihood, which is otherwise differenced."""
        return not self.reml and self.joint is None

    @property
    def region(self) -> SearchRegion:
        return SearchRegion(self.space, self.n_beta)

    @property
    def start(self) -> Floats:
        """The parameters at which the rows were read."""
        return np.append(self.beta0[: self.n_beta], self.theta0)

    @property
    def is_independent(self) -> bool:
        """Whether the sites' effects are independent, so that every matrix over them is kept as its diagonal."""
        return self.joint is None and self.structure.term.is_iid

    @cached_property
    def _units_of_sites(self) -> sparse.csr_matrix:
        n_units = len(self.site)
        return sparse.csr_matrix((np.ones(n_units), (self.site, np.arange(n_units))), (self.n_sites, n_units))

    def by_site(self, values: Floats) -> Floats:
        """Sum the units' values, which are along the first axis, by site."""
        return totals(self.site, values, self.n_sites) if values.ndim == 1 else self._units_of_sites @ values

    def eta(self, beta: Floats, b: Floats) -> Floats:
        """Return each unit's linear predictor. A unit is a cell, or a site whose rows are summarised."""
        return self.offset + self.X @ (beta - self.beta0) + b[self.site]

    def covers(self, beta: Floats, draws: Floats) -> bool:
        """Tell whether draws of the effects, in columns, all stay where the summaries of the rows hold."""
        if not self.summarised:
            return True
        return all(self.density.covers(self.eta(beta, extreme)) for extreme in (draws.min(1), draws.max(1)))

    def within_score(self, beta: Floats) -> Floats:
        """Return the gradient of the quadratic that stands for what varies within sites."""
        return self.score - self.information @ (beta - self.beta0)

    def within_loglik(self, beta: Floats) -> float:
        """Return the value of the quadratic that stands for what varies within sites, which is 0 at beta0."""
        return float((beta - self.beta0) @ (self.score + self.within_score(beta))) / 2

    def prior(self, theta: Floats) -> DensePrior | JointPrior:
        """Return the distribution of the sites' effects."""
        if self.joint is not None:
            return JointPrior(self.joint, theta)
        if self.is_independent:
            return DensePrior(np.full(self.n_sites, theta[0]), lambda: [None])
        prior = self.structure.prior(theta[: self.space.n_covariance])
        if isinstance(prior, DensePrior):
            return prior
        return DensePrior(prior.times(np.eye(self.n_sites)), lambda: prior.derivatives_times(np.eye(self.n_sites)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SiteFit:
    """The estimates of a small problem. The last three fields are as in `Estimation`."""

    beta: Floats
    theta: Floats
    cov_beta: Floats
    cov_theta: Floats
    """Its diagonal is NaN where the criterion is flat."""
    mode: Floats
    """The mode of the effects."""
    llf: float
    converged: bool
    is_covered: bool
    """Whether every predictor stayed within its interpolant."""
    shift: Floats | None = None
    """The step from the effects' mode to their mean, if that is known."""
    draws: Floats | None = None
    """Draws of the effects given the data, in columns."""
    notes: list[Finding] = field(default_factory=list)
    distance: float | None = None
    llf_se: float | None = None
    monte_carlo: MonteCarloAccuracy | None = None
