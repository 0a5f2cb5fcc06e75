"""The methods, and the models that each one serves."""

from __future__ import annotations

from collections.abc import Sequence

from bigglmm.control import Control
from bigglmm.errors import BigGLMMError
from bigglmm.families.base import Family
from bigglmm.formula.terms import RandomTerm, is_one_grouping

HIGHER_ORDER = ("la1", "la2a", "la2b")
MONTE_CARLO = ("mcemg", "saem", "sml")
METHODS = ("pql", "auto", "laplace", "quadrature", "ep", "transform", *HIGHER_ORDER, *MONTE_CARLO)
_SUITS = {
    "saem": "it is for the binomial family with the probit link",
    "transform": "it is for Poisson counts and binomial shares under their usual links",
    "quadrature": "it needs a link under which any effect gives a mean in range, such as log or logit",
    "pql": "it needs a score that is linear in the response",
}


def site_term(terms: Sequence[RandomTerm]) -> int | None:
    """The term that is refined: over coordinates, else areas, else times, else the first grouping."""
    ranks = {
        k: 0 if term.is_geostatistical else 3 if term.is_iid else 2 if term.is_temporal else 1
        for k, term in enumerate(terms)
        if not term.has_slopes and term.kind.domain not in ("pairs", "curves")
    }
    return min(ranks, key=ranks.__getitem__, default=None)


def _obstacle(method: str, terms: Sequence[RandomTerm], family: Family, reml: bool, robust: bool) -> str | None:
    if method == "auto":
        return None
    if method != "pql" and not family.has_likelihood:
        return f"it needs a likelihood, and {family.name} has none"
    if method == "ep":
        return None if terms else "it needs a random term"
    unsuited = None if method in family.methods else _SUITS.get(method, f"the {family.title} family does not take it")
    if method in ("pql", "laplace"):
        return unsuited
    if method == "quadrature" and not is_one_grouping(terms):
        return "it needs independent groups of one factor, as (1 + x | g), and no other random term"
    if method == "quadrature":
        return unsuited
    if (k := site_term(terms)) is None:
        return "it needs a spatial or grouping term with one effect a level"
    if len(terms) > 1 and method not in MONTE_CARLO:
        return "it takes one random term or smooth, and no other"
    if robust:
        return "it has no robust standard errors"
    if unsuited:
        return unsuited
    if reml and method != "saem":
        return "it has no REML form"
    if method in ("la1", "la2a") and k is not None and terms[k].kind.intrinsic:
        return f"it needs a proper precision, and {terms[k].name} is intrinsic"
    return None


def starts_exact(method: str, family: Family) -> bool:
    """Tell whether a fit is set up for a likelihood at once, and not for PQL's cheaper arrangement of the columns."""
    return method not in ("pql", "auto", "ep") or not family.is_glm


def check_method(
    method: str, terms: Sequence[RandomTerm], family: Family, reml: bool, control: Control, robust: bool
) -> None:
    if obstacle := _obstacle(method, terms, family, reml, robust):
        usable = [name for name in METHODS if not _obstacle(name, terms, family, reml, robust)]
        named = [name for name in usable if name != "auto"]
        remedy = f'method="{named[0]}"' if method == "pql" else f"one of {', '.join(named)}"
        raise BigGLMMError(
            f"The method {method!r} does not apply to this model: {obstacle}. Leave it out, or use {remedy}."
        )
    if method == "sml" and (control.sampler is not None or control.chains is not None):
        raise BigGLMMError("sml draws independently, so it takes no sampler or chains. Leave them out, or use mcemg.")
