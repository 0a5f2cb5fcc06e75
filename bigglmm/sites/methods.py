"""The methods, and the models that each one serves."""

from __future__ import annotations

from collections.abc import Sequence

from bigglmm.control import Control
from bigglmm.errors import BigGLMMError
from bigglmm.model.families.base import Family
from bigglmm.model.formula import RandomTerm

HIGHER_ORDER = ("la1", "la2a", "la2b")
MONTE_CARLO = ("mcemg", "saem", "sml")
METHODS = ("pql", "laplace", "transform", *HIGHER_ORDER, *MONTE_CARLO)


def site_term(terms: Sequence[RandomTerm]) -> int | None:
    """The term that is refined: over coordinates, else areas, else times, else the first grouping."""
    ranks = {
        k: 0 if term.is_geostatistical else 3 if term.kind == "iid" else 2 if term.is_temporal else 1
        for k, term in enumerate(terms)
        if term.kind != "slopes"
    }
    return min(ranks, key=ranks.__getitem__, default=None)


def is_intrinsic(term: RandomTerm) -> bool:
    return term.kind in ("icar", "rw1", "rw2")


def _obstacle(method: str, terms: Sequence[RandomTerm], family: Family, reml: bool, robust: bool) -> str | None:
    if method == "pql":
        return None
    if not family.has_likelihood:
        return f"it needs a likelihood, and {family.name} has none"
    if method == "laplace":
        return None
    if (k := site_term(terms)) is None:
        return "it needs a spatial or grouping term with one effect a level"
    if robust:
        return "it has no robust standard errors"
    if method == "saem" and not (family.name == "binomial" and family.link.name == "probit"):
        return "it is for the binomial family with the probit link"
    if reml and method != "saem":
        return "it has no REML form"
    if method in ("la1", "la2a") and is_intrinsic(terms[k]):
        return f"it needs a proper precision, and {terms[k].name} is intrinsic"
    if method == "transform" and not (
        family.name in ("poisson", "binomial") and family.link.name not in ("identity", "inverse")
    ):
        return "it is for Poisson counts and binomial shares under their usual links"
    return None


def check_method(
    method: str, terms: Sequence[RandomTerm], family: Family, reml: bool, control: Control, robust: bool
) -> None:
    if obstacle := _obstacle(method, terms, family, reml, robust):
        usable = [name for name in METHODS if not _obstacle(name, terms, family, reml, robust)]
        raise BigGLMMError(
            f"The method {method!r} does not apply to this model: {obstacle}. Use one of {', '.join(usable)}."
        )
    if method == "sml" and (control.sampler is not None or control.chains is not None):
        raise BigGLMMError("sml draws independently, so it takes no sampler or chains. Leave them out, or use mcemg.")
