"""The likelihood that expectation propagation gives, as a function of the variances.

At given variances it is PQL's iteration with other working weights. A pass turns the mean x and the covariance S of the
effects into the sites' score and Gram matrix, and those give the next x and S. The coefficients move with the effects,
so they are profiled out. At the fixed point the sites may be held while differentiating, so the gradient in the
variances is that of the working linear model.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.ep import tasks
from bigglmm.estimators.ep.matching import Rule
from bigglmm.linalg.dense import block_diag
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.anderson import Anderson
from bigglmm.passes.gram import Gram
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.problem import Problem
from bigglmm.system.system import Factored, NewtonStep, Priors
from bigglmm.system.working import STEP_LEVELS, average_information, expected_information

# The nodes that serve up to each typical variance of a cell's linear predictor.
_NODES = ((0.03, 8), (0.3, 12), (1.5, 20), (6.0, 40), (np.inf, 80))
_LEAST_VARIANCE = 1e-14
_MOST_PASSES = 200  # about ten are usual
_ROUNDING = 1e-2  # standard errors; an update this short that has stopped shrinking is noise
_LEAST_SHARE = 1e-3  # of an update


@dataclass(frozen=True, eq=False)
class Sweep:
    """One pass at the mean `x` and the `covariance`, which is on the pattern of the Gram matrix, with what follows.

    newton leads to the next mean, and next_covariance is the next covariance. typical_variance is the root mean square
    of the variances of the cells' linear predictors.
    """

    x: Floats
    covariance: Floats
    moments: NormalEquations
    factored: Factored
    newton: NewtonStep
    next_covariance: Floats
    typical_variance: float

    @cached_property
    def distance(self) -> float:
        """The length of its update, which bounds the error of any estimate in standard errors."""
        change = self.moments.gram.ZtWZ * (self.next_covariance - self.covariance)
        return float(np.sqrt(abs(self.newton.step @ self.newton.image) + change @ change / 2))


@dataclass(frozen=True, eq=False)
class Propagated:
    """The fixed point at v. height is the log-likelihood but for the sparse factor's determinant."""

    v: Floats
    sweep: Sweep
    height: float
    gradient: Floats
    directions: Floats
    family_information: Floats

    @property
    def x(self) -> Floats:
        return self.sweep.x + self.sweep.newton.step

    @property
    def factored(self) -> Factored:
        return self.sweep.factored

    @cached_property
    def value(self) -> float:
        return self.height - self.factored.random.factor.logdet / 2

    @property
    def blur(self) -> float:
        return self.factored.priors.blur

    @cached_property
    def information(self) -> Floats:
        """The working model's information, which is enough to steer by."""
        if self.factored.model.n_effects <= STEP_LEVELS:
            theta = expected_information(self.factored, self.directions.shape[1])
        else:
            theta = average_information(self.factored, self.factored.joint, self.directions)
        return block_diag(theta, self.family_information)


def nodes_for(typical_variance: float) -> int:
    return next(count for variance, count in _NODES if not typical_variance > variance)


class Propagation:
    """Finds fixed points, each from the sites of the last. It starts from PQL's working model at x and v."""

    def __init__(self, problem: Problem, x: Floats, v: Floats) -> None:
        self.problem, self.passes, self.space = problem, problem.passes, problem.space
        self.rule = Rule.of(_NODES[1][1])
        self._sites = x, v, self.passes.working(x, self.space.psi(v))

    def resume(self, point: Propagated) -> None:
        """Seek the next fixed point from this one."""
        self._sites = point.sweep.x, point.v, point.sweep.moments

    def suit(self, point: Propagated) -> None:
        """Resume from a point, with as many nodes as its cells need."""
        self.rule = Rule.of(nodes_for(point.sweep.typical_variance / self.problem.model.unit))
        self.resume(point)

    def marginals(self, v: Floats, covariance: Floats) -> tasks.Marginals:
        """What the passes need to know of the effects' covariance and the family."""
        tables, model = self.passes.tables, self.problem.model
        matrix = Gram(
            tables.sparsity, covariance, np.zeros((0, model.n_dense)), np.zeros((model.n_dense, model.n_dense))
        )
        return tasks.Marginals(self.space.psi(v), tables.entries(matrix), self.rule, _LEAST_VARIANCE * model.unit)

    def _sweep(self, v: Floats, priors: Priors, x: Floats, covariance: Floats, safe: Gram) -> Sweep:
        """Take one pass. Where negative weights spoil the system, they are blended with the `safe` ones."""
        totals = self.passes.run(tasks.sites, x, self.marginals(v, covariance))
        loglik, weight, cells, squares = totals.scalars
        moments = self.passes.normal_equations(totals._replace(scalars=np.array([loglik, 0, weight, loglik])))
        if not moments.is_finite:
            raise NotPositive
        for share in (0.0, 0.5, 0.9):
            gram = moments.gram.scaled(1 - share).plus(safe, share) if share else moments.gram
            with suppress(NotPositive):
                factored = self.problem.system.factor(v, gram, priors)
                newton = factored.newton(factored.joint, x, moments.score)
                typical = float(np.sqrt(squares / cells))
                return Sweep(
                    x, covariance, replace(moments, gram=gram), factored, newton, factored.random.entries(), typical
                )
        raise NotPositive

    def _first_sweep(self, v: Floats, priors: Priors) -> Sweep:
        """Start where the last sites put the effects at these variances; failing that, nearer to where they were."""
        x, before, moments = self._sites
        moments = moments.scaled(self.space.dispersion(before) / self.space.dispersion(v))
        factored = self.problem.system.factor(v, moments.gram, priors)
        step = factored.newton(factored.joint, x, moments.score).step
        covariance = factored.random.entries()
        del factored
        with suppress(NotPositive):
            return self._sweep(v, priors, x + step, covariance, moments.gram)
        return self._sweep(v, priors, x, covariance / 10, moments.gram)

    def _fixed_point(self, v: Floats, tol: float) -> Sweep:
        """Iterate until the update is under `tol` standard errors. Raises NotPositive if it will not settle."""
        priors = Priors(self.problem.model, self.space.slices, v)
        best = sweep = self._first_sweep(v, priors)
        mixer, share, stalled = Anderson(), 1.0, 0
        for _ in range(_MOST_PASSES):
            if best.distance < tol or (stalled > 4 and best.distance < max(_ROUNDING, np.sqrt(priors.blur))):
                return best
            gram = sweep.moments.gram
            point = np.append(sweep.x, sweep.covariance)
            update = np.append(sweep.newton.step, sweep.next_covariance - sweep.covariance)
            scale = np.append(np.sqrt(np.abs(gram.diagonal)), gram.ZtWZ / np.sqrt(2))
            x, covariance = np.split(mixer.next(point, update, scale, share), [len(sweep.x)])
            sweep.factored.release_factor()
            try:
                sweep = self._sweep(v, priors, x, covariance, gram)
                strayed = not sweep.distance < 3 * best.distance
            except NotPositive:
                strayed = True
            stalled = 0 if not strayed and sweep.distance < 0.9 * best.distance else stalled + 1
            if strayed:
                sweep.factored.release_factor()
                sweep, share = best, share / 2
                mixer.forget()
            elif sweep.distance < best.distance:
                best = sweep
            if share < _LEAST_SHARE:
                break
        raise NotPositive

    def __call__(self, v: Floats, tol: float) -> Propagated:
        """Return the log-likelihood and its gradient at v, with the fixed point found to `tol` standard errors."""
        problem, space, family = self.problem, self.space, self.problem.model.family
        with np.errstate(all="ignore"):  # a trial step may leave the family's range, which the sums then show
            sweep = self._fixed_point(v, tol)
        factored, moments, (step, a, image) = sweep.factored, sweep.moments, sweep.newton
        psi, x = space.psi(v), sweep.x + step
        terms, shapes = family.likelihood.constant(problem.dataset.constants, psi), np.zeros(0)
        if len(psi):
            sums = self.passes.run(tasks.family_terms, x, self.marginals(v, sweep.next_covariance))
            if not np.isfinite(sums).all():
                raise NotPositive
            terms = terms + sums[: 1 + len(psi)]
            shapes = (
                sums[1 + len(psi) :] + family.likelihood.constant_information(problem.dataset.constants, psi).ravel()
            )
        height = moments.loglik + terms[0] + step @ (moments.score - image / 2)
        height -= (a @ x + factored.random.known_logdet) / 2
        directions = factored.priors.directions(a, x)
        gradient = np.append((a @ directions - factored.random.traces()) / 2, terms[1:] * space.psi_slopes(psi))
        if problem.penalty is not None:
            value, slopes = problem.penalty(v)
            height, gradient = height + value, gradient + slopes
        information = space.family_information(psi, problem.dataset.informative, shapes)
        self.resume(point := Propagated(v, sweep, float(height), gradient, directions, information))
        return point

    def pair_corrections(self, point: Propagated) -> Floats:
        """Return, for each random term, what the log-likelihood leaves out of the pairs of cells that share a level.

        This is the first term of the expansion of Opper, Paquet and Winther (2013), in the third and fourth cumulants.
        """
        model, tables = self.problem.model, self.passes.tables
        sparsity, covariance = tables.sparsity, point.sweep.next_covariance
        marginals, corrections = self.marginals(point.v, covariance), np.zeros(len(model.terms))
        for k, term in enumerate(model.terms):
            if model.design.parts.random[k].values[0] >= 0:  # a slope alone is no part that its cells share
                continue
            inside = np.zeros(len(point.x))
            inside[model.spans[k].start : model.spans[k].start + term.size] = 1
            with_term = self.marginals(point.v, covariance * (inside[sparsity.rows] + inside[sparsity.columns]) / 2)
            variances = inside * np.append(covariance[sparsity.starts[:-1]], np.zeros(model.n_dense))
            arguments = marginals, with_term.covariance, self.passes.layout.coefficients(variances)
            totals = self.passes.run(tasks.pairs, point.x, *arguments)
            for table, squares, factorial in zip(totals.tables, totals.scalars, (6, 24), strict=True):
                by_level = self.passes.scores.score(table) * inside
                corrections[k] += (by_level @ by_level - squares) / (2 * factorial)
        return corrections
