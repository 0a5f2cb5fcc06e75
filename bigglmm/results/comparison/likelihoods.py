"""What kind of likelihood a fit has, and refits that give it another."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.candidate import Breakdown
from bigglmm.estimators.catalog import EP, LAPLACE, method_named
from bigglmm.estimators.dispatch import fit_if_accurate
from bigglmm.fitting.refinement import refit, serves, set_up_again
from bigglmm.fitting.reopening import Origin
from bigglmm.fitting.solving import finished
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.solution import Solution


class LaplaceInaccurate(BigGLMMError):
    """Laplace's approximation is not accurate enough for a refit that the user did not ask it for."""


def likelihood_method(solution: Solution) -> Method:
    """Return the method whose likelihood `llf` is."""
    return solution.method if solution.llf_by is None else method_named(solution.llf_by)


def has_closed_form(solution: Solution) -> bool:
    """Return whether the model's likelihood needs no approximation, as a GLM's and a linear mixed model's do not."""
    return not solution.model.structures or solution.model.family.is_linear


def glm_deviance(solution: Solution) -> float | None:
    """Return the deviance of a GLM whose dispersion was estimated, and None for any other fit."""
    if solution.model.structures or not solution.model.family.has_dispersion or solution.setup.is_fixed[0]:
        return None
    return solution.residuals.deviance


def refit_by_laplace_if_accurate(
    solution: Solution, origin: Origin, *, reml: bool, roles: Roles | None = None
) -> Solution:
    """Fit again by Laplace's approximation, and raise LaplaceInaccurate if its error matters.

    The error is not measured if the user named that method, or if no better one serves the model.
    """
    was_named = solution.method.may_be_too_rough and solution.choice is None
    if was_named or has_closed_form(solution) or not serves(EP, solution, origin):
        return refit(solution, origin, LAPLACE, reml, roles=roles)
    with origin.executor() as executor, suppress(Breakdown, NotPositive):
        problem = set_up_again(solution, origin, executor, LAPLACE, reml, roles=roles)
        journal = Journal(executor)
        candidate = fit_if_accurate(problem, LAPLACE, journal)
        if candidate is not None:
            return finished(candidate, journal)
    raise LaplaceInaccurate("The Laplace approximation is not accurate enough for this model.")


def with_family_fixed(origin: Origin, solution: Solution, dispersion: float) -> Origin:
    """Return an origin whose fits have this dispersion, and the family's other parameters fixed at the solution's."""
    family, space = solution.model.family, solution.space
    _, *shapes = space.natural(solution.theta)[space.n_covariance :]
    values = zip(family.parameters, [dispersion, *shapes], strict=True)
    fixed = {term: given for term, given in (origin.control.fixed or {}).items() if term not in (family.name, "family")}
    fixed[family.name] = {parameter.name: float(value) for parameter, value in values}
    return replace(origin, control=replace(origin.control, fixed=fixed))
