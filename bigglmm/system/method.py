"""What the rest of the package may ask of the method that made a fit."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Method:
    """The properties of one value of `method=`. The methods themselves are listed in `estimators.catalog`."""

    name: str
    """The value of `method=`, which is also what is stored."""
    label: str
    """What a summary's heading calls it."""
    is_automatic: bool = False
    """Whether it chooses among the others. No solution has such a method."""
    has_likelihood: bool = True
    """Whether it maximises a marginal likelihood, with observed weights. PQL does not: it iterates on a working linear
    model with expected weights, and takes Pearson's dispersion."""
    may_be_too_rough: bool = False
    """Whether its likelihood is the cheap one that serves every model, which a refit takes only if it is accurate."""
    is_exact: bool = False
    """Whether its likelihood tends to the exact one with more nodes or draws."""
    has_nodes: bool = False
    """Whether `Control(nodes=)` sets its accuracy."""
    is_monte_carlo: bool = False
    """Whether it integrates over the effects by random draws."""
    is_over_sites: bool = False
    """Whether it works on a small problem over one term's sites, and not on all the rows."""
    needs_many_rows_a_site: bool = False
    """Whether it is an expansion in the reciprocal of a site's information, whose error is not measured."""
    is_first_order: bool = False
    """Whether it leaves out the skewness of the effects given the data."""
    ends_at_mode: bool = False
    """Whether its effects are their mode. Under REML the coefficients are then integrated out along with them."""
    adjusts_for_reml: bool = False
    """Whether its REML is Cox and Reid's adjustment of the likelihood, with the weights of the fit by ML."""
    matches_moments: bool = False
    """Whether its effects are their means given the data, which it finds together with the coefficients."""
    holds_variances_for_smooths: bool = False
    """Whether a smooth's errors must take the variances as known, because the coefficients' errors do not."""

    def __str__(self) -> str:
        return self.name
