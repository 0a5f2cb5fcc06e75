"""Giving fits of the same rows one kind of likelihood, by refitting those that lack it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import BY_ACCURACY, EP, LAPLACE, QUADRATURE, cheapest_for
from bigglmm.fitting.refinement import has_reml_likelihood, refit, serves
from bigglmm.fitting.reopening import OtherRows
from bigglmm.results.comparison.field_neighbours import most_neighbours, roles_with_neighbours
from bigglmm.results.comparison.likelihoods import (
    LaplaceInaccurate,
    glm_deviance,
    has_closed_form,
    likelihood_method,
    refit_by_laplace_if_accurate,
)
from bigglmm.results.comparison.reml_units import reml_shift
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.method import Method
from bigglmm.system.solution import Solution

_EXACT = "exact"


class RefitNeedsRows(BigGLMMError):
    """A refit is needed, and the fit does not know its rows."""


def _approximation_by(method: Method) -> str:
    """Return the name of the approximation that a method makes. All the exact methods share one name."""
    return _EXACT if method.is_exact else method.name


def _approximation_of(fit: FittedModel) -> str | None:
    """Return the name of the approximation that a fit's `llf` rests on, or None if it has no likelihood."""
    solution = fit.solution
    if not np.isfinite(solution.llf):
        return None
    if has_closed_form(solution):
        return _EXACT
    method = likelihood_method(solution)
    given_nodes = fit.origin.control.nodes
    if method.has_nodes and given_nodes is not None:
        # Quadrature with one node is Laplace's approximation.
        return LAPLACE.name if given_nodes == 1 else f"{given_nodes} nodes"
    return _approximation_by(method)


def _have_one_approximation(fits: Sequence[FittedModel]) -> bool:
    """Return whether all the fits have likelihoods, and those that need an approximation have the same."""
    solutions = [fit.solution for fit in fits]
    n_neighbours = most_neighbours(solutions)
    if any(not np.isfinite(solution.llf) or roles_with_neighbours(solution, n_neighbours) for solution in solutions):
        return False
    return len({_approximation_of(fit) for fit in fits if not has_closed_form(fit.solution)}) <= 1


def _is_restricted(solution: Solution) -> bool:
    """Return whether `llf` has the coefficients integrated out, and is not just adjusted for them at the fit by ML."""
    is_adjusted = solution.method.adjusts_for_reml or solution.is_adapted
    return has_reml_likelihood(solution) and not is_adjusted


def _by_reml(fits: Sequence[FittedModel]) -> list[FittedModel] | None:
    """Return the fits with REML likelihoods in common units, or None if those cannot be compared."""
    if not all(_is_restricted(fit.solution) for fit in fits) or not _have_one_approximation(fits):
        return None
    first, *others = fits
    shifted = [first]
    for fit in others:
        shift = reml_shift(first, fit)
        if shift is None:
            return None
        shifted.append(FittedModel(replace(fit.solution, llf=fit.solution.llf + shift), fit.origin))
    return shifted


def _lacks_maximum(fit: FittedModel) -> bool:
    """Return whether Laplace's approximation had no proper maximum, and the rows are there for a better one."""
    estimation = fit.solution.estimation
    return (estimation.term_without_maximum is not None or estimation.temper > 0) and fit.origin.source is not None


def _methods_for_all(fits: Sequence[FittedModel], *, beyond_laplace: bool) -> list[Method]:
    """Return the methods that serve all the fits, the most accurate first.

    They are Laplace's and those that the fits ended on. With `beyond_laplace`, so are quadrature and `ep`.
    """
    approximated = [fit for fit in fits if not has_closed_form(fit.solution)]
    methods = {LAPLACE, QUADRATURE, EP} if beyond_laplace else {LAPLACE}
    for fit in approximated:
        methods |= {fit.solution.method, likelihood_method(fit.solution)}
    if not all(fit.solution.model.takes_quadrature for fit in approximated):
        methods.discard(QUADRATURE)
    return [method for method in BY_ACCURACY if method in methods and all(serves(method, *fit) for fit in approximated)]


def _by_ml(fit: FittedModel, title: str, method: Method, n_neighbours: float, *, check_laplace: bool) -> FittedModel:
    """Return a fit by maximum likelihood with this method and this number of neighbours, refitting only if need be.

    With `check_laplace`, a refit by Laplace's approximation raises LaplaceInaccurate if its error matters.
    """
    solution, origin = fit
    wanted = _approximation_by(method)
    if has_closed_form(solution):
        method = cheapest_for(solution.model.family)
        wanted = _EXACT
    roles = roles_with_neighbours(solution, n_neighbours)
    if _approximation_of(fit) == wanted and not has_reml_likelihood(solution) and roles is None:
        return fit
    if origin.source is None:
        how = f"{method} and maximum likelihood" if method.has_likelihood else "maximum likelihood"
        raise RefitNeedsRows(
            f"{title} must be fitted again by {how} before it can be compared, and a loaded fit holds no rows. Give "
            "them as data=."
        )

    origin = replace(origin, control=replace(origin.control, nodes=None))
    if method.may_be_too_rough and check_laplace:
        refitted = refit_by_laplace_if_accurate(solution, origin, reml=False, roles=roles)
    else:
        refitted = refit(solution, origin, method, reml=False, roles=roles)
    if not np.isfinite(refitted.llf):
        raise BigGLMMError(f"{title} has no likelihood by {method}. Simplify the model.")
    return FittedModel(refitted, origin)


def _by_best_method(fits: Sequence[FittedModel], titles: Sequence[str], *, beyond_laplace: bool) -> list[FittedModel]:
    """Return the fits by maximum likelihood and the most accurate of `_methods_for_all` that can fit them all."""
    n_neighbours = most_neighbours([fit.solution for fit in fits])

    def all_by(method: Method) -> list[FittedModel]:
        titled = zip(fits, titles, strict=True)
        return [_by_ml(fit, title, method, n_neighbours, check_laplace=not beyond_laplace) for fit, title in titled]

    *better_methods, last_method = _methods_for_all(fits, beyond_laplace=beyond_laplace)
    for method in better_methods:
        try:
            return all_by(method)
        except (RefitNeedsRows, OtherRows):
            raise
        except BigGLMMError:  # a model is past this method's limits, so the next must serve
            continue
    try:
        return all_by(last_method)
    except LaplaceInaccurate:
        return _by_best_method(fits, titles, beyond_laplace=True)


def _at_maximum_dispersion(fit: FittedModel, title: str) -> FittedModel:
    """Return a GLM with its highest likelihood. Its own is at Pearson's dispersion, as GLM programs have it."""
    solution, origin = fit
    if solution.method.has_likelihood or solution.model.family.is_linear or glm_deviance(solution) is None:
        return fit
    if origin.source is None:
        raise RefitNeedsRows(
            f"{title} has its likelihood at Pearson's dispersion, and the maximum must be found before it can be "
            "compared. A loaded fit holds no rows: give them as data=."
        )
    maximum = refit(solution, origin, LAPLACE, reml=False).llf
    return FittedModel(replace(solution, llf=maximum), origin)


def with_common_likelihood(fits: Sequence[FittedModel], titles: Sequence[str]) -> list[FittedModel]:
    """Return fits of the same rows with likelihoods that can be compared. Messages call them by their `titles`."""
    restricted = _by_reml(fits)
    if restricted is not None:
        return restricted
    lacks_maximum = any(_lacks_maximum(fit) for fit in fits)
    has_reml = any(has_reml_likelihood(fit.solution) for fit in fits)
    if lacks_maximum or has_reml or not _have_one_approximation(fits):
        fits = _by_best_method(fits, titles, beyond_laplace=lacks_maximum)
    return [_at_maximum_dispersion(fit, title) for fit, title in zip(fits, titles, strict=True)]
