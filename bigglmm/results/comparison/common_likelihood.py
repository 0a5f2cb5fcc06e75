"""Which likelihoods can be compared, and the refits that make them so."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigglmm.covariance import Structure
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.candidate import Breakdown
from bigglmm.estimators.catalog import (
    BY_ACCURACY,
    EP,
    LAPLACE,
    PQL,
    QUADRATURE,
    cheapest_for,
    method_named,
)
from bigglmm.estimators.dispatch import fit_if_accurate
from bigglmm.fitting.choices import choose
from bigglmm.fitting.refinement import has_reml_likelihood, refit, serves, set_up_again
from bigglmm.fitting.reopening import Origin, OtherRows
from bigglmm.fitting.solving import finished
from bigglmm.linalg.factor import NotPositive
from bigglmm.results.comparison import nesting
from bigglmm.results.fitted_model import FittedModel
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.solution import Solution
from bigglmm.system.system import System

_EXACT = "exact"


class NoRows(BigGLMMError):
    """A refit is needed, and the fit does not know its rows."""


class TooRough(BigGLMMError):
    """Laplace's approximation is not accurate enough for a refit that the user did not ask it for."""


def method_of(solution: Solution) -> Method:
    """Return the method whose likelihood `llf` is."""
    return solution.method if solution.llf_by is None else method_named(solution.llf_by)


def needs_no_approximation(solution: Solution) -> bool:
    """Tell whether the model's likelihood has a closed form, as a GLM's and a linear mixed model's do."""
    return not solution.model.structures or solution.model.family.is_linear


def deviance(solution: Solution) -> float | None:
    """Give the deviance of a GLM whose dispersion was estimated, and None for any other fit."""
    if solution.model.structures or not solution.model.family.has_dispersion or solution.setup.is_fixed[0]:
        return None
    return solution.residuals.deviance


def by_laplace_if_accurate(solution: Solution, origin: Origin, reml: bool, roles: Roles | None = None) -> Solution:
    """Fit again by Laplace's approximation. Raises TooRough if its error matters, unless the user named that method."""
    was_named = solution.method == LAPLACE and solution.choice is None
    if was_named or needs_no_approximation(solution) or not serves(EP, solution, origin):
        return refit(solution, origin, LAPLACE, reml, roles=roles)
    with origin.executor() as executor, suppress(Breakdown, NotPositive):
        problem, journal = set_up_again(solution, origin, executor, LAPLACE, reml, roles=roles), Journal(executor)
        candidate = fit_if_accurate(problem, LAPLACE, journal)
        if candidate is not None:
            return finished(candidate, journal)
    raise TooRough("The Laplace approximation is not accurate enough for this model.")


def holding_family(origin: Origin, solution: Solution, dispersion: float) -> Origin:
    """Give an origin whose fits have this dispersion, and the family's other parameters held at the solution's."""
    family, space = solution.model.family, solution.space
    estimates = [dispersion, *space.natural(solution.theta)[space.n_covariance + 1 :]]
    held = {parameter.name: float(value) for parameter, value in zip(family.parameters, estimates, strict=True)}
    given = origin.control.fixed or {}
    of_terms = {term: values for term, values in given.items() if term not in (family.name, "family")}
    return replace(origin, control=replace(origin.control, fixed=of_terms | {family.name: held}))


def _approximation_by(method: Method) -> str:
    return _EXACT if method.is_exact else method.name


def _approximation(fit: FittedModel) -> str | None:
    """Name the approximation that a fit's `llf` rests on; None if it has no likelihood."""
    solution, nodes = fit.solution, fit.origin.control.nodes
    if not np.isfinite(solution.llf):
        return None
    if needs_no_approximation(solution):
        return _EXACT
    if method_of(solution).has_nodes and nodes is not None:
        return LAPLACE.name if nodes == 1 else f"{nodes} nodes"
    return _approximation_by(method_of(solution))


def obstacle(first: FittedModel, second: FittedModel) -> str | None:
    """Say why no refit can make two fits' likelihoods comparable; None if there is no such reason."""
    if not nesting.have_same_rows(first, second):
        return (
            "they were fitted to different rows or responses, or with other trials or weights. Fit both to the rows "
            "that are complete for both, weighted alike"
        )
    return mismatch(first.solution, second.solution)


def mismatch(first: Solution, second: Solution) -> str | None:
    """Say the same of two fits that are known to have the same rows."""
    a, b = first.model.family, second.model.family
    if a.discrete != b.discrete:
        return "one gives probabilities and the other a density. Compare counts with counts"
    if a.has_zeros != b.has_zeros and min(a.means[0], b.means[0]) < 0:
        return "one gives a zero a probability, and the other a density. Compare Tweedie with a gamma hurdle"
    return _fields_differ(first, second)


def _fields(solution: Solution) -> list[Structure]:
    return [structure for structure in solution.model.terms if structure.term.is_geostatistical]


def _neighbours(field: Structure) -> float:
    """Count the neighbours of each site in a field's approximation. An exact field has infinitely many."""
    approximation = field.approximation
    return np.inf if approximation is None or approximation.is_exact else approximation.neighbours


def _may_grow(field: Structure) -> bool:
    """Tell whether a field's approximation was the fit's choice, and not the user's."""
    return field.approximation is not None and field.approximation.is_chosen


def _most_neighbours(solutions: Sequence[Solution]) -> float:
    counts = [_neighbours(field) for solution in solutions for field in _fields(solution)]
    return max(filter(np.isfinite, counts), default=0)


def _fields_differ(*pair: Solution) -> str | None:
    """Say how two fits' approximations of a field differ for good. A model without a field suits any."""
    most = _most_neighbours(pair)
    a, b = (
        {max(_neighbours(field), most if _may_grow(field) else 0) for field in _fields(solution)} for solution in pair
    )
    if not (a - b and b - a):
        return None
    one, other = ("an exact field" if np.isinf(count) else f"neighbours={count}" for count in (min(a - b), min(b - a)))
    return (
        f"one has {one} and the other {other}, and the likelihoods of different approximations differ by more than "
        "their models do. Give both the same neighbours="
    )


def _with_neighbours(solution: Solution, count: float) -> Roles | None:
    """Give a fit's roles with so many neighbours for the fields that may take more; None if there is no such field."""
    fields = [field for field in _fields(solution) if _may_grow(field) and _neighbours(field) < count]
    choices = {field.name: {"neighbours": int(count), "grown": True} for field in fields}
    return choose(solution.model.design.roles, choices) if choices else None


def _integrated(solution: Solution) -> list[str]:
    """Name the coefficients that REML integrates out."""
    return sorted(solution.names[: len(solution.names) - solution.model.n_further])


def _have_plainly_same_columns(first: FittedModel, second: FittedModel) -> bool:
    """Tell, without reading rows, whether two fits' fixed columns are the same numbers."""
    if _integrated(first.solution) != _integrated(second.solution):
        return False
    a, b = (dict(fit.solution.accounting.get("means", [])) for fit in (first, second))
    if not all(np.isclose(a[name], b[name], rtol=1e-9, atol=0) for name in a.keys() & b.keys()):
        return False
    return first.origin.source is None or second.origin.source is None or nesting.have_one_source(first, second)


def _measure_columns(fit: FittedModel) -> tuple[float, float]:
    """Give the squares of the response that the fixed columns explain, and log |X'WX|, at a constant predictor."""
    with fit.origin.executor() as executor:
        survey = set_up_again(fit.solution, fit.origin, executor, PQL, reml=False).null_model
    assert survey is not None
    model, null = survey.model, survey.equations
    joint = (
        System(model, null.gram.sparsity, exact=True).factor(ParameterSpace((), model.family).start, null.gram).joint
    )
    return float(null.score @ joint.solve(null.score[:, None])[:, 0]), joint.logdet


def _reml_shift(first: FittedModel, second: FittedModel) -> float | None:
    """Give what puts the second's REML likelihood in the units of the first's columns; None if they span others.

    If the second's columns are the first's times a matrix A, its likelihood is lower by log |A|.
    """
    if _have_plainly_same_columns(first, second):
        return 0.0
    models = first.solution.model, second.solution.model
    has_rows = first.origin.source is not None and second.origin.source is not None
    if (
        not has_rows
        or models[0].n_coefficients != models[1].n_coefficients
        or models[0].n_further
        or models[1].n_further
    ):
        return None
    (squares, logdet), (other_squares, other_logdet) = _measure_columns(first), _measure_columns(second)
    return (other_logdet - logdet) / 2 if np.isclose(squares, other_squares, rtol=1e-8, atol=0) else None


def _have_one_approximation(fits: Sequence[FittedModel]) -> bool:
    """Tell whether all the fits have likelihoods, and those that need an approximation have the same."""
    solutions = [fit.solution for fit in fits]
    neighbours = _most_neighbours(solutions)
    if any(not np.isfinite(solution.llf) or _with_neighbours(solution, neighbours) for solution in solutions):
        return False
    return len({_approximation(fit) for fit in fits if not needs_no_approximation(fit.solution)}) <= 1


def _lacks_a_maximum(fit: FittedModel) -> bool:
    """Tell whether Laplace's approximation had no proper peak, and the rows are there for a better one."""
    estimation = fit.solution.estimation
    return (estimation.term_without_maximum is not None or estimation.temper > 0) and fit.origin.source is not None


def _is_restricted(solution: Solution) -> bool:
    """Tell whether `llf` has the coefficients integrated out, and is not just adjusted for them at the fit by ML."""
    is_adjusted = solution.method.adjusts_for_reml or solution.is_adapted
    return has_reml_likelihood(solution) and not is_adjusted


def _by_reml(fits: Sequence[FittedModel]) -> list[FittedModel] | None:
    """Give the fits with REML likelihoods in common units; None if those cannot be compared."""
    if not (all(_is_restricted(fit.solution) for fit in fits) and _have_one_approximation(fits)):
        return None
    found = [fits[0]]
    for fit in fits[1:]:
        shift = _reml_shift(fits[0], fit)
        if shift is None:
            return None
        found.append(fit._replace(solution=replace(fit.solution, llf=fit.solution.llf + shift)))
    return found


def _candidates(fits: Sequence[FittedModel], beyond_laplace: bool) -> list[Method]:
    """List the methods that serve all the fits, the most accurate first.

    They are Laplace's and those that the fits ended on. With `beyond_laplace`, so are quadrature and `ep`.
    """
    mixed = [fit for fit in fits if not needs_no_approximation(fit.solution)]
    methods = {LAPLACE, *(method_of(fit.solution) for fit in mixed), *(fit.solution.method for fit in mixed)}
    if beyond_laplace:
        methods |= {QUADRATURE, EP}
    if not all(fit.solution.model.takes_quadrature for fit in mixed):
        methods.discard(QUADRATURE)
    return [method for method in BY_ACCURACY if method in methods and all(serves(method, *fit) for fit in mixed)]


def _by_ml(fit: FittedModel, method: Method, neighbours: float, title: str, is_last_resort: bool) -> FittedModel:
    """Give the fit itself if it has the likelihood of this method and these neighbours, and else its refit."""
    solution, origin = fit
    wanted = _approximation_by(method)
    if needs_no_approximation(solution):
        method, wanted = cheapest_for(solution.model.family), _EXACT
    roles = _with_neighbours(solution, neighbours)
    if _approximation(fit) == wanted and not has_reml_likelihood(solution) and roles is None:
        return fit
    if origin.source is None:
        how = f"{method} and maximum likelihood" if method.has_likelihood else "maximum likelihood"
        raise NoRows(
            f"{title} must be fitted again by {how} before it can be compared, and a loaded fit holds no rows. Give "
            "them as data=."
        )
    origin = replace(origin, control=replace(origin.control, nodes=None))
    if method == LAPLACE and not is_last_resort:
        refitted = by_laplace_if_accurate(solution, origin, reml=False, roles=roles)
    else:
        refitted = refit(solution, origin, method, reml=False, roles=roles)
    if not np.isfinite(refitted.llf):
        raise BigGLMMError(f"{title} has no likelihood by {method}. Simplify the model.")
    return FittedModel(refitted, origin)


def _by_the_best(fits: Sequence[FittedModel], titles: Sequence[str], beyond_laplace: bool) -> list[FittedModel]:
    """Give the fits by maximum likelihood and the most accurate of `_candidates` that can fit them all."""
    neighbours = _most_neighbours([fit.solution for fit in fits])

    def by(method: Method) -> list[FittedModel]:
        pairs = zip(fits, titles, strict=True)
        return [_by_ml(fit, method, neighbours, title, is_last_resort=beyond_laplace) for fit, title in pairs]

    *better, last = _candidates(fits, beyond_laplace)
    for method in better:
        try:
            return by(method)
        except (NoRows, OtherRows):
            raise
        except BigGLMMError:  # a model is past this method's limits, so the next must serve
            continue
    try:
        return by(last)
    except TooRough:
        return _by_the_best(fits, titles, beyond_laplace=True)


def _at_its_maximum(fit: FittedModel, title: str) -> FittedModel:
    """Give a GLM its highest likelihood. Its own is at Pearson's dispersion, as GLM programs have it."""
    solution, origin = fit
    if solution.method.has_likelihood or solution.model.family.is_linear or deviance(solution) is None:
        return fit
    if origin.source is None:
        raise NoRows(
            f"{title} has its likelihood at Pearson's dispersion, and the maximum must be found before it can be "
            "compared. A loaded fit holds no rows: give them as data=."
        )
    return FittedModel(replace(solution, llf=refit(solution, origin, LAPLACE, reml=False).llf), origin)


def in_common(fits: Sequence[FittedModel], titles: Sequence[str]) -> list[FittedModel]:
    """Give fits of the same rows with likelihoods that can be compared, refitting those that lack one.

    titles: what messages call each fit.
    """
    restricted = _by_reml(fits)
    if restricted is not None:
        return restricted
    lacks_a_maximum = any(map(_lacks_a_maximum, fits))
    if lacks_a_maximum or any(has_reml_likelihood(fit.solution) for fit in fits) or not _have_one_approximation(fits):
        fits = _by_the_best(fits, titles, beyond_laplace=lacks_a_maximum)
    return [_at_its_maximum(fit, title) for fit, title in zip(fits, titles, strict=True)]
