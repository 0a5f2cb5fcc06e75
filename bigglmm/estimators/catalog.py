"""The methods by name, and the models that each one serves."""

from __future__ import annotations

from collections.abc import Sequence

from bigglmm.control import Control
from bigglmm.errors import BigGLMMError, suggest
from bigglmm.families.base import Family
from bigglmm.formula.terms import RandomTerm, is_one_grouping
from bigglmm.system.method import Method

AUTO = Method(name="auto", label="Automatic", is_automatic=True)
PQL = Method(name="pql", label="PQL", has_likelihood=False, is_first_order=True, ends_at_mode=True)
LAPLACE = Method(
    name="laplace",
    label="Laplace",
    may_be_too_rough=True,
    is_first_order=True,
    ends_at_mode=True,
    holds_variances_for_smooths=True,
)
QUADRATURE = Method(
    name="quadrature", label="Adaptive quadrature", is_exact=True, has_nodes=True, adjusts_for_reml=True
)
EP = Method(
    name="ep",
    label="Expectation propagation",
    adjusts_for_reml=True,
    matches_moments=True,
    holds_variances_for_smooths=True,
)
TRANSFORM = Method(name="transform", label="Transformation", is_over_sites=True, needs_many_rows_a_site=True)
LA1 = Method(name="la1", label="LA1", is_over_sites=True, needs_many_rows_a_site=True, is_first_order=True)
LA2A = Method(name="la2a", label="LA2a", is_over_sites=True, needs_many_rows_a_site=True)
LA2B = Method(name="la2b", label="LA2b", is_over_sites=True, needs_many_rows_a_site=True)
MCEMG = Method(name="mcemg", label="MCEMG", is_over_sites=True, is_monte_carlo=True, is_exact=True)
SAEM = Method(name="saem", label="SAEM", is_over_sites=True, is_monte_carlo=True, is_exact=True)
SML = Method(name="sml", label="SML", is_over_sites=True, is_monte_carlo=True, is_exact=True)

METHODS = {
    method.name: method for method in (PQL, AUTO, LAPLACE, QUADRATURE, EP, TRANSFORM, LA1, LA2A, LA2B, MCEMG, SAEM, SML)
}

REFINEMENTS = [name for name, method in METHODS.items() if method.has_likelihood]
"""The names of the methods by which a fit may be refined."""

BY_ACCURACY = (QUADRATURE, SML, MCEMG, SAEM, EP, LA2B, LA2A, LAPLACE)
"""The methods whose likelihoods may be compared between fits, the most accurate first."""

_FAMILY_NEEDS = {
    SAEM: "it is for the binomial family with the probit link",
    TRANSFORM: "it is for Poisson counts and binomial shares under their usual links",
    QUADRATURE: "it needs a link under which any effect gives a mean in range, such as log or logit",
    PQL: "it needs a score that is linear in the response",
}


def method_named(name: object) -> Method:
    """Return the method of this name, or refuse the name."""
    if not isinstance(name, str) or name not in METHODS:
        names = list(METHODS)
        raise BigGLMMError(f"Unknown method {name!r}.{suggest(str(name), names)} Choose one of {', '.join(names)}.")
    return METHODS[name]


def cheapest_for(family: Family) -> Method:
    """Return the cheapest method for a family. It is exact for a model without random terms."""
    return PQL if family.is_glm else LAPLACE


def sets_up_for_likelihood(method: Method, family: Family) -> bool:
    """Tell whether a fit is set up for a likelihood at once, and not for PQL's cheaper arrangement of the columns."""
    return method not in (PQL, AUTO, EP) or not family.is_glm


def _site_rank(term: RandomTerm) -> int:
    """Return a term's rank as the source of the sites: 0 over coordinates, 1 areas, 2 times, and 3 plain groups."""
    if term.is_geostatistical:
        return 0
    if term.is_iid:
        return 3
    return 2 if term.is_temporal else 1


def site_term(terms: Sequence[RandomTerm]) -> int | None:
    """Return the number of the term whose levels are the sites, or None if no term has one effect a level.

    It is the first over coordinates, else over areas, else over times, else the first grouping.
    """
    eligible = [
        k for k, term in enumerate(terms) if not term.has_slopes and term.kind.domain not in ("pairs", "curves")
    ]
    return min(eligible, key=lambda k: _site_rank(terms[k]), default=None)


def leading_term(terms: Sequence[RandomTerm]) -> int | None:
    """Return the `site_term`, or else the first structure with a slope. Its sites are then the distinct rows of Z."""
    k = site_term(terms)
    if k is not None:
        return k
    return next((k for k, term in enumerate(terms) if term.slope), None)


def suits(method: Method, family: Family) -> bool:
    """Tell whether a method can fit a family, given suitable random terms."""
    if method == AUTO:
        return True
    if method == PQL:
        return family.is_glm
    if not family.has_likelihood:
        return False
    if method == QUADRATURE:
        return family.is_unbounded
    if not method.is_over_sites:
        return True
    if family.further_predictors:  # the small problem has one linear predictor
        return False
    if method == TRANSFORM:
        return family.has_empirical_link
    if method == SAEM:
        return family.has_latent_normal
    return True


def _family_obstacle(method: Method, family: Family) -> str | None:
    """Say why a method does not suit a family, or return None if it does."""
    if suits(method, family):
        return None
    return _FAMILY_NEEDS.get(method, f"the {family.title} family does not take it")


def _site_obstacle(method: Method, terms: Sequence[RandomTerm], family: Family, reml: bool, robust: bool) -> str | None:
    """Say why a method over the sites does not apply to a model, or return None if it does."""
    k = leading_term(terms)
    if k is None:
        return "it needs a spatial or grouping term with one effect a level"
    if len(terms) > 1 and not method.is_monte_carlo:
        return "it takes one random term or smooth, and no other"
    if terms[k].slope and not method.is_monte_carlo:
        return f"it needs an effect that all the rows of a site share, and {terms[k].name} is a slope"
    if robust:
        return "it has no robust standard errors"
    if not suits(method, family):
        return _family_obstacle(method, family)
    if reml and method != SAEM:
        return "it has no REML form"
    if method in (LA1, LA2A) and terms[k].kind.intrinsic:
        return f"it needs a proper precision, and {terms[k].name} is intrinsic"
    return None


def _obstacle(method: Method, terms: Sequence[RandomTerm], family: Family, reml: bool, robust: bool) -> str | None:
    """Say why a method does not apply to a model, or return None if it does."""
    if method.is_automatic:
        return None
    if method.has_likelihood and not family.has_likelihood:
        return f"it needs a likelihood, and {family.name} has none"
    if method.is_over_sites:
        return _site_obstacle(method, terms, family, reml, robust)
    if method == EP and not terms:
        return "it needs a random term"
    if method == QUADRATURE and not is_one_grouping(terms):
        return "it needs independent groups of one factor, as (1 + x | g), and no other random term"
    return _family_obstacle(method, family)


def check_method(
    method: Method, terms: Sequence[RandomTerm], family: Family, reml: bool, control: Control, robust: bool
) -> None:
    """Refuse a method that does not apply to a model, and name those that do."""
    obstacle = _obstacle(method, terms, family, reml, robust)
    if obstacle:
        usable = [
            name
            for name, other in METHODS.items()
            if not other.is_automatic and not _obstacle(other, terms, family, reml, robust)
        ]
        remedy = f'method="{usable[0]}"' if method == PQL else f"one of {', '.join(usable)}"
        raise BigGLMMError(
            f"The method {method.name!r} does not apply to this model: {obstacle}. Leave it out, or use {remedy}."
        )
    if method == SML and (control.sampler is not None or control.chains is not None):
        raise BigGLMMError("sml draws independently, so it takes no sampler or chains. Leave them out, or use mcemg.")
