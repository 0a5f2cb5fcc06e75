"""A fit as it would be at other plausible values of its variance parameters. Each such fit is a variant."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.estimators.catalog import PQL
from bigglmm.inference import linearised
from bigglmm.inference.parameter_line import ParameterLine
from bigglmm.inference.posterior_walk import PosteriorNodes
from bigglmm.inference.shape_profile import Limits, ShapeProfile
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.records import EffectMeans, Estimation, Uncertainty
from bigglmm.system.solution import Solution
from bigglmm.system.system import Factored
from bigglmm.system.working import WorkingPoint

_FAR_FROM_BOUNDS = 72  # degrees of freedom: six standard errors, beyond which a posterior is taken as normal
_DIFFERENCE_STEP = 1e-4  # of a standard error
_LARGE_DIFFERENCE_STEP = 1e-2  # which outlasts the error of an iterative solve


class ParameterAverage(NamedTuple):
    """The variants over which one parameter is averaged, by their numbers, and their weights.

    tangent: for a parameter that governs a field's mean, the numbers of the variant at REML's estimate and of one a
        small step from there. They give Satterthwaite's interval, which the average may not exceed.
    """

    members: Ints
    weights: Floats
    tangent: tuple[int, int] | None = None


class Variants(NamedTuple):
    """The variants of a fit, and what each is for.

    fits: the first is the working model at the fit's estimates, from which the others' changes are measured.
    centre: the number of the one at REML's variances and the shapes' posterior medians.
    averages: one for each parameter that is averaged over.
    stepped: the numbers of those that lie `step` standard errors from the centre, in each independent direction of
        the variances that are not averaged over.
    limits: those of the parameters whose profile likelihood was traced on the way.
    is_floor_at_centre: whether an interval may be narrower than its reported standard error implies, if the error at
        the centre is smaller. The reported one grows without bound as the estimate of a lambda or a rho nears 1.
    """

    fits: list[Solution]
    centre: int
    averages: list[ParameterAverage]
    stepped: list[int]
    step: float
    limits: Limits
    is_floor_at_centre: bool


def working_fit(solution: Solution, factored: Factored, coef: Floats, theta: Floats) -> Solution:
    """Return a solution that holds the fit of a working model. It has no reference distribution itself."""
    return replace(
        solution,
        model=factored.model,
        method=PQL,
        coef=coef,
        theta=theta,
        gram=factored.gram,
        covariance=factored.joint.covariance,
        estimation=Estimation(solution.estimation.blocks, distance=0.0),
        uncertainty=Uncertainty(cov_theta=np.zeros_like(solution.uncertainty.cov_theta)),
        effect_means=EffectMeans(),
        conditional=None,
        known_factors=factored,
        evidence=None,
    )


def _acts_through_a_mean(solution: Solution, space: ParameterSpace) -> Bools:
    """Flag the parameters of large fields with a variance above 0, whose doubt lies all in the field's mean.

    So many effects fix every combination of the parameters that governs the differences between them.
    """
    flags = linearised.large_fields(solution, space)
    is_zero_variance = space.on_boundary(linearised.data_of(solution).centre) & space.is_variance
    for part in space.slices:
        if is_zero_variance[part.start]:
            flags[part] = False
    return flags


def fields_cancel(solution: Solution, terms: Collection[int]) -> bool:
    """Return whether nothing is in doubt but the means of some of these terms, which cancel against the intercept."""
    data = linearised.data_of(solution)
    space = linearised.space_of(solution, solution.model)
    cancels = _acts_through_a_mean(solution, space)
    for k, part in enumerate(space.slices):
        if k not in terms:
            cancels[part] = False
    is_doubtful = linearised.doubtful(solution, space, data.centre, data.covariance)
    return not (is_doubtful & ~cancels).any()


def find_variants(solution: Solution, *, with_effects: bool) -> Variants:
    """Return the variants for combinations that include random effects, or for those of the coefficients alone.

    In either case the variants average over the doubtful shapes. With effects they average over the doubtful variances
    too. Without, they take a small step in each of those, from which derivatives follow.
    """
    plausible = _PlausibleValues(solution)
    centre, nodes, profiles = plausible.shape_nodes()
    limits: Limits = {}
    if with_effects:
        nodes |= {i: plausible.nodes_along_line(centre, i) for i in plausible.variances}
    else:
        for profile in profiles:
            limits |= profile.limits(exact=not plausible.data.is_plain_average)

    fits = _VariantFits(solution, plausible, centre.theta, with_effects=with_effects)
    step = _LARGE_DIFFERENCE_STEP if plausible.is_large else _DIFFERENCE_STEP
    averages = []
    for i, rule in nodes.items():
        members = np.array([fits.add(theta, i) for theta in rule.thetas])
        tangent = None
        if plausible.has_tangent(i):
            tangent = fits.add(plausible.at_reml.theta, i), fits.add(plausible.step_from_reml(i, step), i)
        averages.append(ParameterAverage(members, rule.weights, tangent))

    stepped = []
    if not with_effects:
        directions = plausible.standard_steps(centre.theta)
        stepped = [fits.add(centre.theta + step * directions[i], i) for i in plausible.variances if i in directions]
    is_floor_at_centre = bool(plausible.shapes) and not plausible.data.is_plain_average
    return Variants(fits.fits, fits.centre, averages, stepped, step, limits, is_floor_at_centre)


class _PlausibleValues:
    """The values of theta that a fit's working model allows.

    shapes, variances: the positions in theta of the doubtful ones of each kind.
    df: each parameter's equivalent degrees of freedom. at_reml: the working likelihood at REML's estimate.
    """

    def __init__(self, solution: Solution) -> None:
        self.data = linearised.data_of(solution)
        self._likelihood = linearised.likelihood_of(solution, self.data)
        self.space = self._likelihood.space
        self.is_large = linearised.is_large(solution)
        self.df = linearised.equivalent_df(self.space, self.data.centre, self.data.covariance)
        self.at_reml = self._likelihood(linearised.within_bounds(self.space, self.data.centre))
        self._overstatement = linearised.overstatement(solution, self.at_reml, self.data.covariance)
        self._is_quadratic = self.is_large | linearised.large_fields(solution, self.space)

        is_doubtful = linearised.doubtful(solution, self.space, self.data.centre, self.data.covariance)
        is_shape = linearised.shapes_of(self.space)
        self.shapes: list[int] = np.flatnonzero(is_doubtful & is_shape).tolist()
        self.variances: list[int] = np.flatnonzero(is_doubtful & ~is_shape).tolist()
        well_known: list[int] = np.flatnonzero(np.isfinite(self.df) & ~is_doubtful).tolist()
        self._order = self.shapes + self.variances + well_known

    def shape_nodes(self) -> tuple[WorkingPoint, dict[int, PosteriorNodes], list[ShapeProfile]]:
        """Return the point with each doubtful shape at its posterior median, their nodes, and any profiles traced."""
        point = self.at_reml
        nodes = {}
        profiles = []
        for i in self.shapes:
            if self.df[i] < _FAR_FROM_BOUNDS and not self._is_quadratic[i]:
                profiles.append(ShapeProfile(self._likelihood, point, i, self._followers(i)))
                nodes[i] = profiles[-1].nodes()
            else:
                nodes[i] = self.nodes_along_line(point, i)
            median = nodes[i].thetas[len(nodes[i].thetas) // 2]
            if not np.array_equal(median, point.theta):
                point = self._likelihood(median)
        return point, nodes, profiles

    def nodes_along_line(self, point: WorkingPoint, i: int) -> PosteriorNodes:
        """Return the nodes of parameter i about a point, by the cheapest rule that suits it."""
        line = self._line(point, i)
        if self.df[i] >= _FAR_FROM_BOUNDS:
            return line.normal_nodes()
        if self._is_quadratic[i]:
            return line.truncated_nodes()
        return line.traced_nodes()

    def has_tangent(self, i: int) -> bool:
        """Return whether the average over parameter i is capped by Satterthwaite's interval at REML's estimate.

        It is for a parameter like Leroux's lambda that is estimated short of 1.
        """
        if i not in self.shapes or self.data.is_plain_average:
            return False
        structure, part = linearised.term_of(self.space, i)
        governs_mean = structure.parameters[i - part.start].name == structure.unbinds_mean
        return governs_mean and self.at_reml.theta[i] < self.space.upper[i]

    def step_from_reml(self, i: int, step: float) -> Floats:
        """Return REML's estimate with parameter i moved by `step` standard errors, away from its nearer bound."""
        line = self._line(self.at_reml, i)
        return line.theta_at(np.copysign(step / np.sqrt(line.information), line.bounds.sum()))

    def standard_steps(self, theta: Floats) -> dict[int, Floats]:
        """Return a step over all of theta for each parameter with an error, by that parameter's position.

        The steps are the columns of the covariance's Cholesky root. Each moves its parameter by one standard error
        given the earlier ones, and the later ones by their regression on it. A variance on its boundary has no step, as
        in lmerTest: the model is then the one without its term.
        """
        space = self.space
        estimate = self.data.centre
        covariance = self.data.covariance
        is_inside = (covariance.diagonal() > 0) & ~space.on_boundary(estimate) & ~space.on_boundary(theta)
        inside = [i for i in self._order if is_inside[i]]
        se = np.sqrt(covariance.diagonal()[inside])
        correlation = covariance[np.ix_(inside, inside)] / np.outer(se, se)
        root = np.linalg.cholesky(correlation + 1e-12 * np.eye(len(inside)))
        # A variance has moved with its term's shape, and its error is taken to have moved in proportion.
        growth = np.divide(theta, estimate, out=np.ones(len(theta)), where=space.is_variance & is_inside)
        steps = np.zeros((len(theta), len(inside)))
        steps[inside] = (se * growth[inside])[:, None] * root
        return dict(zip(inside, steps.T, strict=True))

    def _followers(self, i: int) -> Ints:
        """Return the parameters that follow i to their maximum: those that are averaged over later, or never."""
        return np.array(self._order[self._order.index(i) + 1 :], int)

    def _line(self, point: WorkingPoint, i: int) -> ParameterLine:
        """Return the line from a point along parameter i, with those of its followers that are not on a boundary."""
        followers = self._followers(i)
        inside = followers[~self.space.on_boundary(point.theta)[followers]]
        return ParameterLine(self._likelihood, point, i, inside, self._overstatement[i])


class _VariantFits:
    """The growing list of a fit's variants. It starts with those at the fit's estimates and at the centre."""

    def __init__(self, solution: Solution, plausible: _PlausibleValues, centre: Floats, *, with_effects: bool) -> None:
        self._solution = solution
        self._centre_theta = centre
        self._working = linearised.working_model(solution, plausible.data, centred=False)
        self.fits = [working_fit(solution, solution.factored, plausible.data.mode, solution.theta)]
        has_fitted_form = self._working.system.model.structures is solution.model.structures
        if not (has_fitted_form and np.array_equal(centre, solution.theta)):
            self.fits.append(self._fit_at(centre))
        self.centre = len(self.fits) - 1

        # Where only the coefficients' covariance matters, a large system keeps no further factors. Nor can a huge one
        # afford them for a term with few levels, each of which then holds so much data that the same is true.
        self._is_of_field = _acts_through_a_mean(solution, plausible.space)
        self._shares_factors = self._is_of_field.copy()
        if plausible.is_large and not with_effects and not solution.model.wide.any():
            self._shares_factors[:] = True
        if solution.factored.system.latent.is_huge:
            self._shares_factors |= plausible.df > 1

    def add(self, theta: Floats, i: int) -> int:
        """Add the variant at a theta that is reached by moving parameter i, and return its number."""
        if np.array_equal(theta, self._centre_theta):
            return self.centre
        try:
            fit = self._fit_at(theta)
        except NotPositive:  # signed weights leave no working model there
            return self.centre
        if self._shares_factors[i]:
            # The variant keeps the centre's estimates and factors. Only the coefficients' covariance changes, and the
            # entry of theta that new levels are predicted with.
            at_centre = self.fits[self.centre]
            for_new_levels = at_centre.theta.copy()
            if not self._is_of_field[i]:
                for_new_levels[i] = theta[i]
            fit = replace(at_centre, covariance=fit.covariance, theta=for_new_levels)
        self.fits.append(fit)
        return len(self.fits) - 1

    def _fit_at(self, theta: Floats) -> Solution:
        """Return the working model's fit at theta, with the free parameters brought within their bounds."""
        space = self._working.space
        point = self._working(np.where(space.is_fixed, theta, np.clip(theta, space.lower, space.upper)))
        return working_fit(self._solution, point.factored, self._working.coef + point.step, point.theta)
