"""A fit as it would be at other plausible values of its variance parameters."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.estimators.catalog import PQL
from bigglmm.inference import linearised, plausible
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.records import EffectMeans, Estimation, Uncertainty
from bigglmm.system.solution import Solution
from bigglmm.system.system import Factored
from bigglmm.system.working import WorkingPoint

_FAR = 72  # degrees of freedom: six standard errors from a bound, beyond which a posterior is taken as normal
_NUDGE, _LARGE_NUDGE = 1e-4, 1e-2  # of a standard error; the second outlasts the error of an iterative solve


class Average(NamedTuple):
    """The fits over which one parameter is averaged, by their numbers, and their weights.

    tangent: for a parameter that governs a field's mean, the numbers of the fit at REML's estimate and of one that has
    moved from there by the nudge. They give Satterthwaite's interval, which the average may not exceed.
    """

    members: Ints
    weights: Floats
    tangent: tuple[int, int] | None = None


class Varied(NamedTuple):
    """fits: the first is the working model at the fit's own values, from which the others' changes are measured.

    centre: the number of the one at REML's values. averages: one for each parameter that is averaged over.
    nudged: the numbers of those that have moved by `nudge` standard errors in each independent direction of the others.
    limits: as in `plausible.Nodes`. has_shapes: whether any parameter that is averaged over is a shape.
    """

    fits: list[Solution]
    centre: int
    averages: list[Average]
    nudged: list[int]
    nudge: float
    limits: dict[int, tuple[float, float]]
    has_shapes: bool


def working_fit(solution: Solution, factored: Factored, x: Floats, v: Floats) -> Solution:
    """Returns the fit of a working model. It has no reference distribution of its own."""
    return replace(
        solution,
        model=factored.model,
        method=PQL,
        coef=x,
        theta=v,
        gram=factored.gram,
        covariance=factored.joint.covariance,
        estimation=Estimation(solution.estimation.blocks, distance=0.0),
        uncertainty=Uncertainty(cov_theta=np.zeros_like(solution.uncertainty.cov_theta)),
        effect_means=EffectMeans(),
        conditional=None,
        known_factors=factored,
        evidence=None,
    )


def _through_the_mean(solution: Solution, space: ParameterSpace) -> Bools:
    """Flags the parameters of large fields with a variance above 0, whose doubt lies all in the field's mean.

    So many effects fix every combination of the parameters that governs the differences between them.
    """
    flags = linearised.large_fields(solution, space)
    is_zero = space.on_boundary(linearised.data_of(solution).centre) & space.is_variance
    for at in space.slices:
        flags[at] &= not is_zero[at.start]
    return flags


def fields_cancel(solution: Solution, random: Collection[int]) -> bool:
    """Returns whether nothing is in doubt but the means of some terms, which cancel against the intercept."""
    data, space = linearised.data_of(solution), linearised.space_of(solution, solution.model)
    cancels = _through_the_mean(solution, space)
    for k, at in enumerate(space.slices):
        cancels[at] &= k in random
    return not (linearised.doubtful(solution, space, data.centre, data.covariance) & ~cancels).any()


class Variants:
    """Finds the plausible values of a fit's variance parameters, and the working model's fit at each."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.data = solution, linearised.data_of(solution)
        self.likelihood = linearised.likelihood_of(solution, self.data)
        self.working = linearised.working_model(solution, self.data, False)
        self.space, self.is_large = self.likelihood.space, linearised.is_large(solution)
        centre, covariance = self.data.centre, self.data.covariance
        self.freedom = linearised.freedom_of(self.space, centre, covariance)
        self.doubtful = linearised.doubtful(solution, self.space, centre, covariance)
        self.shapes = linearised.shapes_of(self.space) & self.doubtful
        # The doubtful shapes come first, and then the other doubtful ones. Each is followed by those after it.
        free = np.flatnonzero(np.isfinite(self.freedom))
        self.order: list[int] = free[np.lexsort([~self.shapes[free], ~self.doubtful[free]])].tolist()
        self.at_centre = self.likelihood(linearised.settled(self.space, centre))
        self.overstatement = linearised.overstatement(solution, self.at_centre, covariance)
        self.fits = [working_fit(solution, solution.factored, self.data.mode, solution.theta)]

    def find(self, with_effects: bool) -> Varied:
        """Averages over the shapes. The variances are averaged over for effects, and nudged for coefficients."""
        point, nodes = self._average_shapes()
        is_unmoved = self.working.system.model.structures is self.solution.model.structures
        if not (is_unmoved and np.array_equal(point.v, self.solution.theta)):
            self.fits.append(self._fit_at(point.v))
        centre = len(self.fits) - 1
        variances = [i for i in self.order if self.doubtful[i] and not self.shapes[i]]
        if with_effects:
            nodes |= {i: self._nodes(point, i) for i in variances}
        # Where only the coefficients' covariance matters, a large system keeps no further factors. Nor can a huge one
        # afford them for a term with few levels, each of which then holds so much data that the same is true.
        is_field = _through_the_mean(self.solution, self.space)
        is_slim = is_field | (self.is_large and not with_effects and not self.solution.model.wide.any())
        is_slim |= self.solution.factored.system.latent.is_huge & (self.freedom > 1)

        def add(v: Floats, i: int) -> int:
            if np.array_equal(v, point.v):
                return centre
            try:
                fit = self._fit_at(v)
            except NotPositive:  # signed weights leave no working model there
                return centre
            if is_slim[i]:
                for_new_levels = np.where((np.arange(len(v)) == i) & ~is_field, v, self.fits[centre].theta)
                fit = replace(self.fits[centre], covariance=fit.covariance, theta=for_new_levels)
            self.fits.append(fit)
            return len(self.fits) - 1

        nudge = _LARGE_NUDGE if self.is_large else _NUDGE
        averages = []
        for i, rule in nodes.items():
            members, tangent = np.array([add(v, i) for v in rule.points]), None
            if self.shapes[i] and self._governs_a_bounded_mean(i):
                tangent = add(self.at_centre.v, i), add(self._nudged_from_estimate(i, nudge), i)
            averages.append(Average(members, rule.weights, tangent))
        limits = {i: ends for rule in nodes.values() for i, ends in rule.limits.items()}
        directions = {} if with_effects else self._directions(point.v)
        nudged = [add(point.v + nudge * directions[i], i) for i in variances if i in directions]
        return Varied(self.fits, centre, averages, nudged, nudge, limits, bool(self.shapes.any()))

    def _average_shapes(self) -> tuple[WorkingPoint, dict[int, plausible.Nodes]]:
        """Returns the point at which each doubtful shape is at its posterior median, and the nodes of each."""
        point, nodes = self.at_centre, {}
        for i in (i for i in self.order if self.shapes[i]):
            nodes[i] = self._nodes(point, i)
            median = nodes[i].points[len(nodes[i].points) // 2]
            if not np.array_equal(median, point.v):
                point = self.likelihood(median)
        return point, nodes

    def _nodes(self, point: WorkingPoint, i: int) -> plausible.Nodes:
        later = np.array(self.order[self.order.index(i) + 1 :], int)
        is_near = self.freedom[i] < _FAR
        is_quadratic = self.is_large or linearised.large_fields(self.solution, self.space)[i]
        if is_near and self.shapes[i] and not is_quadratic:
            return plausible.profiled_nodes(self.likelihood, point, i, later)
        followers = later[~self.space.on_boundary(point.v)[later]]
        line = plausible.Line(self.likelihood, point, i, followers, self.overstatement[i])
        if not is_near:
            return line.normal_nodes()
        return line.truncated_nodes() if is_quadratic else line.walked_nodes()

    def _governs_a_bounded_mean(self, i: int) -> bool:
        """Returns whether parameter i is one like Leroux's lambda, and is estimated short of 1."""
        terms = zip(self.space.structures, self.space.slices, strict=True)
        structure, at = next(pair for pair in terms if i < pair[1].stop)
        governs_mean = structure.parameters[i - at.start].name == structure.unbinds_mean
        return governs_mean and self.at_centre.v[i] < self.space.upper[i]

    def _nudged_from_estimate(self, i: int, nudge: float) -> Floats:
        """Returns REML's estimates with parameter i moved by so many standard errors, away from its nearer bound."""
        later = np.array(self.order[self.order.index(i) + 1 :], int)
        followers = later[~self.space.on_boundary(self.at_centre.v)[later]]
        line = plausible.Line(self.likelihood, self.at_centre, i, followers, self.overstatement[i])
        return line.at(np.copysign(nudge / np.sqrt(line.information), line.ends.sum()))

    def _directions(self, v: Floats) -> dict[int, Floats]:
        """Returns a standard error of each parameter given those before it, with the moves of those after it.

        A variance on its boundary has none, as in lmerTest: the model is then the one without its term.
        """
        space, centre, covariance = self.space, self.data.centre, self.data.covariance
        is_inside = (covariance.diagonal() > 0) & ~space.on_boundary(centre) & ~space.on_boundary(v)
        inside = [i for i in self.order if is_inside[i]]
        se = np.sqrt(covariance.diagonal()[inside])
        root = np.linalg.cholesky(covariance[np.ix_(inside, inside)] / np.outer(se, se) + 1e-12 * np.eye(len(inside)))
        # A variance has moved with its term's shape, and its error is taken to have moved in proportion.
        growth = np.divide(v, centre, out=np.ones(len(v)), where=space.is_variance)
        directions = np.zeros((len(v), len(inside)))
        directions[inside] = (se * growth[inside])[:, None] * root
        return dict(zip(inside, directions.T, strict=True))

    def _fit_at(self, v: Floats) -> Solution:
        space = self.working.space
        point = self.working(np.where(space.is_fixed, v, np.clip(v, space.lower, space.upper)))
        return working_fit(self.solution, point.factored, self.working.coef + point.step, point.v)
