"""What a family declares about itself, which its parts and the rest of the package read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.families.links import Link
from bigglmm.families.parameters import Parameter


class FurtherPredictor(NamedTuple):
    """A linear predictor after the first.

    name: what it is called. For a part for the zeros, this is the argument of `fit` that gives its formula.
    prefix: what the names of its terms and coefficients begin with.
    formula: its terms. A new predictor gets no argument of `fit` by being declared, so these are then the only ones.
    scales_mean: whether the mean response depends on it, through `ResponseDistribution.log_mean_factor`.
    """

    name: str
    prefix: str
    formula: str = "~ 1"
    scales_mean: bool = False


class FamilyTraits:
    """The declarations of a family, under one link. Only `name` and `links` have no default.

    The link is that of the first linear predictor. The family's parts get any further predictors on their linear scale.
    """

    name: str
    links: tuple[str, ...]
    """The links that it takes, with the default first."""
    canonical: str | None = None
    """The link, if any, under which the observed and the expected weights are equal."""
    parameters: tuple[Parameter, ...] = ()
    """Its parameters, which `psi` holds in this order: a logarithmic one as its value, others as coordinates."""
    further_predictors: tuple[FurtherPredictor, ...] = ()

    has_dispersion: bool = False
    """Whether its first parameter divides the log-likelihood's part in eta, and so joins PQL's working model.

    Any other parameter is called a shape, and PQL updates it by its score.
    """
    has_likelihood: bool = True
    is_glm: bool = True
    """Whether it has one predictor and a score that is linear in the response, which PQL rests on.

    If not, its working weights only steer the search. A family with further predictors must itself set this to False.
    """
    is_mixture: bool = False
    """Whether a response may come from either of two parts.

    The plain family then lies on its boundary, and the effects may have several modes.
    """

    discrete: bool = False
    takes_trials: bool = False
    means: tuple[float, float] = (0.0, np.inf)
    """The range of its mean."""

    contains: Mapping[str, int] = {}
    """The families that it can become, each with the number of its parameters that then lie on a boundary."""
    wider: tuple[str, ...] = ()
    """The families to advise where the response is overdispersed."""
    takes_zeros: tuple[str, ...] = ()
    """The arguments of `fit` that may give it a part for its zeros."""
    zero_part: str | None = None
    """The argument that did so. Pearson's statistic then leaves out the zeros."""

    def __init__(self, link: Link) -> None:
        self.link = link

    @property
    def title(self) -> str:
        """What messages call it."""
        return self.name

    @property
    def n_predictors(self) -> int:
        return 1 + len(self.further_predictors)

    @property
    def has_mean_factor(self) -> bool:
        """Whether the mean response depends on a further predictor, and so is not the inverse link of eta."""
        return any(predictor.scales_mean for predictor in self.further_predictors)

    @property
    def has_zeros(self) -> bool:
        """Whether a response of exactly 0 has a chance."""
        return self.discrete

    @property
    def has_scale(self) -> bool:
        """Whether its first parameter is the factor of a GLM's variance, be it a dispersion or a shape."""
        return self.has_dispersion

    @property
    def is_canonical(self) -> bool:
        return self.link.name == self.canonical

    @property
    def is_linear(self) -> bool:
        """Whether the log-likelihood is quadratic in eta, so that the working model is the model."""
        return False

    @property
    def is_unbounded(self) -> bool:
        """Whether every eta gives a mean in range."""
        return self.link.increasing and self.means[0] <= self.link.means[0] and self.link.means[1] <= self.means[1]

    @property
    def has_empirical_link(self) -> bool:
        """Whether the link of a site's mean response is about normal, as an empirical logit is."""
        return False

    @property
    def has_latent_normal(self) -> bool:
        """Whether each trial is the sign of a latent normal value, as under the probit link."""
        return False

    def dispersion(self, psi: Floats) -> float:
        """Return the dispersion, which is 1 for a family without one."""
        return float(psi[0]) if self.has_dispersion else 1.0

    def pearson_scale(self, psi: Floats) -> float:
        """Return the factor of the variance that the reported Pearson dispersion estimates, if that is a shape."""
        return float(psi[0]) if self.has_scale and not self.has_dispersion else 1.0
