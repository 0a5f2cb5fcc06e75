"""The likelihood that expectation propagation gives, as a function of the variances.

At given variances it is PQL's iteration with other working weights. A pass turns the mean and the covariance S of the
effects into the sites' score and Gram matrix, and those give the next mean and S. The coefficients move with the
effects, so they are profiled out. At the fixed point the sites may be held while differentiating, so the gradient in
the variances is that of the working linear model.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.ep import tasks
from bigglmm.estimators.ep.matching import HermiteRule
from bigglmm.estimators.points import LikelihoodPoint
from bigglmm.linalg.dense import block_diag
from bigglmm.linalg.factor import NotPositive
from bigglmm.optimize.anderson import Anderson
from bigglmm.passes.gram import Gram
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.priors import Priors
from bigglmm.system.problem import Problem
from bigglmm.system.system import Factored, NewtonStep

# The nodes that serve up to each typical variance of a cell's linear predictor.
_NODES_BY_VARIANCE = ((0.03, 8), (0.3, 12), (1.5, 20), (6.0, 40), (np.inf, 80))
_FIRST_NODES = 12
_MIN_VARIANCE = 1e-14
_MAX_PASSES = 200  # about ten are usual
_ROUNDING = 1e-2  # standard errors; an update this short that has stopped shrinking is noise
_PATIENCE = 4  # passes without a gain of a tenth, after which it has stopped
_MIN_SHARE = 1e-3  # of an update
_SAFE_SHARES = (0.0, 0.5, 0.9)  # of the last pass's weights, tried in turn where negative weights spoil the system


@dataclass(eq=False)
class SitesPass:
    """One pass at the mean `coef` and a `covariance` on the pattern of the Gram matrix, with what follows from it."""

    coef: Floats
    covariance: Floats
    equations: NormalEquations
    factored: Factored
    newton: NewtonStep
    """The step to the next mean."""
    next_covariance: Floats
    typical_variance: float
    """The root mean square of the variances of the cells' linear predictors."""

    @cached_property
    def distance(self) -> float:
        """The length of its update, which bounds the error of any estimate in standard errors."""
        change = self.equations.gram.ZtWZ * (self.next_covariance - self.covariance)
        return float(np.sqrt(abs(self.newton.step @ self.newton.gram_step) + change @ change / 2))


@dataclass(eq=False, kw_only=True)
class PropagationPoint(LikelihoodPoint):
    """The fixed point at theta. Its `coef` is the mean to which the `last` pass leads."""

    last: SitesPass

    @cached_property
    def value(self) -> float:
        return self.partial_loglik - self.factored.random.factor.logdet / 2

    @cached_property
    def information(self) -> Floats:
        return block_diag(self.covariance_information(), self.family_information)


def nodes_for(typical_variance: float) -> int:
    """Return the number of nodes that cells of this typical variance need."""
    return next(n_nodes for variance, n_nodes in _NODES_BY_VARIANCE if not typical_variance > variance)


class WarmStartedPropagation:
    """The likelihood, which keeps the sites of each call and seeks the next fixed point from those.

    The first sites are PQL's working model at coef and theta.
    """

    def __init__(self, problem: Problem, coef: Floats, theta: Floats) -> None:
        self.problem = problem
        self.passes = problem.passes
        self.space = problem.space
        self.rule = HermiteRule.of(_FIRST_NODES)
        self._coef = coef
        self._theta = theta
        self._sites = self.passes.working(coef, self.space.psi(theta))

    def resume(self, point: PropagationPoint) -> None:
        """Seek the next fixed point from this one."""
        self._coef = point.last.coef
        self._theta = point.theta
        self._sites = point.last.equations

    def resume_with_enough_nodes(self, point: PropagationPoint) -> None:
        """Resume from a point, with as many nodes as its cells need."""
        self.rule = HermiteRule.of(nodes_for(point.last.typical_variance / self.problem.model.unit))
        self.resume(point)

    def _marginals(self, theta: Floats, covariance: Floats) -> tasks.Marginals:
        """Return what the passes need to know of the effects' covariance and the family."""
        tables, model = self.passes.tables, self.problem.model
        matrix = Gram(
            tables.sparsity, covariance, np.zeros((0, model.n_dense)), np.zeros((model.n_dense, model.n_dense))
        )
        return tasks.Marginals(self.space.psi(theta), tables.entries(matrix), self.rule, _MIN_VARIANCE * model.unit)

    def marginals_at(self, point: PropagationPoint) -> tasks.Marginals:
        """Return what a pass needs to work with the cells' tilted distributions at a fixed point."""
        return self._marginals(point.theta, point.last.next_covariance)

    def _pass(self, theta: Floats, priors: Priors, coef: Floats, covariance: Floats, safe: Gram) -> SitesPass:
        """Take one pass. Where negative weights spoil the system, they are blended with the `safe` ones."""
        sums = self.passes.run(tasks.sites, coef, self._marginals(theta, covariance))
        loglik, total_weight, n_cells, squared_variances = sums.scalars
        # The scalars are the log-likelihood, Pearson's statistic (not needed), the total weight, and the log-likelihood
        # at the previous psi, which is the same.
        equations = self.passes.normal_equations(sums._replace(scalars=np.array([loglik, 0, total_weight, loglik])))
        if not equations.is_finite:
            raise NotPositive
        typical_variance = float(np.sqrt(squared_variances / n_cells))
        for share in _SAFE_SHARES:
            gram = equations.gram.scaled(1 - share).plus(safe, share) if share else equations.gram
            with suppress(NotPositive):
                factored = self.problem.system.factor(theta, gram, priors)
                newton = factored.newton(factored.joint, coef, equations.score)
                blended = replace(equations, gram=gram)
                return SitesPass(
                    coef, covariance, blended, factored, newton, factored.random.entries(), typical_variance
                )
        raise NotPositive

    def _first_pass(self, theta: Floats, priors: Priors) -> SitesPass:
        """Take a first pass at the mean and covariance that the last call's sites give at these variances.

        If that fails, take it at the last call's mean, with a tenth of that covariance.
        """
        sites = self._sites.scaled(self.space.dispersion(self._theta) / self.space.dispersion(theta))
        factored = self.problem.system.factor(theta, sites.gram, priors)
        step = factored.newton(factored.joint, self._coef, sites.score).step
        covariance = factored.random.entries()
        del factored  # it may be large
        with suppress(NotPositive):
            return self._pass(theta, priors, self._coef + step, covariance, sites.gram)
        return self._pass(theta, priors, self._coef, covariance / 10, sites.gram)

    def _next_pass(self, theta: Floats, priors: Priors, last: SitesPass, mixer: Anderson, share: float) -> SitesPass:
        """Take a pass where Anderson's mixing leads, with this share of the last update."""
        gram = last.equations.gram
        point = np.append(last.coef, last.covariance)
        update = np.append(last.newton.step, last.next_covariance - last.covariance)
        # These scales put the changes of the mean and of the covariance both in about standard errors.
        scale = np.append(np.sqrt(np.abs(gram.diagonal)), gram.ZtWZ / np.sqrt(2))
        coef, covariance = np.split(mixer.next(point, update, scale, share), [len(last.coef)])
        last.factored.release_factor()
        return self._pass(theta, priors, coef, covariance, gram)

    def _fixed_point(self, theta: Floats, tol: float) -> SitesPass:
        """Iterate until the update is under `tol` standard errors. Raises NotPositive if it will not settle."""
        priors = Priors(self.problem.model, self.space.slices, theta)
        noise = max(_ROUNDING, np.sqrt(priors.rounding_error))
        best = last = self._first_pass(theta, priors)
        mixer = Anderson()
        share = 1.0
        n_stalled = 0
        for _ in range(_MAX_PASSES):
            if best.distance < tol or (n_stalled > _PATIENCE and best.distance < noise):
                return best
            try:
                last = self._next_pass(theta, priors, last, mixer, share)
                has_strayed = not last.distance < 3 * best.distance
            except NotPositive:
                has_strayed = True
            n_stalled = 0 if not has_strayed and last.distance < 0.9 * best.distance else n_stalled + 1
            if has_strayed:  # go back to the best, with shorter updates
                last.factored.release_factor()
                last = best
                share /= 2
                mixer.forget()
            elif last.distance < best.distance:
                best = last
            if share < _MIN_SHARE:
                break
        raise NotPositive

    def _family_sums(self, theta: Floats, coef: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the terms that are free of eta and the score in psi as one vector, and the shapes' information."""
        likelihood, constants = self.problem.model.family.likelihood, self.problem.dataset.constants
        psi = self.space.psi(theta)
        terms = likelihood.constant(constants, psi)
        if not len(psi):
            return terms, np.zeros(0)
        sums = self.passes.run(tasks.family_terms, coef, self._marginals(theta, covariance))
        if not np.isfinite(sums).all():
            raise NotPositive
        of_cells, information = np.split(sums, [1 + len(psi)])
        return terms + of_cells, information + likelihood.constant_information(constants, psi).ravel()

    def __call__(self, theta: Floats, tol: float) -> PropagationPoint:
        """Return the log-likelihood and its gradient at theta, with the fixed point found to `tol` standard errors."""
        problem, space = self.problem, self.space
        with np.errstate(all="ignore"):  # a trial step may leave the family's range, which the sums then show
            last = self._fixed_point(theta, tol)
        factored, equations = last.factored, last.equations
        step, dual, gram_step = last.newton
        psi = space.psi(theta)
        coef = last.coef + step
        terms, shape_information = self._family_sums(theta, coef, last.next_covariance)
        # The value is the cells' terms after the last step on their quadratic, less the penalty and the determinant.
        loglik = equations.loglik + terms[0] + step @ (equations.score - gram_step / 2)
        loglik -= (dual @ coef + factored.random.known_logdet) / 2
        # The gradient is the working linear model's in the covariance parameters, and then the score in psi.
        directions = factored.priors.directions(dual, coef)
        gradient = np.append((dual @ directions - factored.random.traces()) / 2, terms[1:] * space.psi_slopes(psi))
        if problem.penalty is not None:
            penalty, penalty_gradient = problem.penalty(theta)
            loglik += penalty
            gradient += penalty_gradient
        point = PropagationPoint(
            theta=theta,
            coef=coef,
            factored=factored,
            partial_loglik=float(loglik),
            gradient=gradient,
            directions=directions,
            family_information=space.family_information(psi, problem.dataset.informative, shape_information),
            last=last,
        )
        self.resume(point)
        return point

    def pair_corrections(self, point: PropagationPoint) -> Floats:
        """Return, for each random term, what the log-likelihood leaves out of the pairs of cells that share a level.

        This is the first term of the expansion of Opper, Paquet and Winther (2013), in the third and fourth cumulants.
        """
        model, sparsity = self.problem.model, self.passes.tables.sparsity
        covariance = point.last.next_covariance
        marginals = self.marginals_at(point)
        corrections = np.zeros(len(model.terms))
        for k, term in enumerate(model.terms):
            if model.design.parts.random[k].values[0] >= 0:  # a slope alone is no part that its cells share
                continue
            # Flag the term's intercepts in coef. `with_term` then gives each cell's covariance with its intercept.
            in_term = np.zeros(len(point.coef))
            in_term[model.spans[k].start : model.spans[k].start + term.size] = 1
            with_term = covariance * (in_term[sparsity.rows] + in_term[sparsity.columns]) / 2
            variances = in_term * np.append(covariance[sparsity.starts[:-1]], np.zeros(model.n_dense))
            sums = self.passes.run(
                tasks.pairs,
                point.coef,
                marginals,
                self._marginals(point.theta, with_term).covariance,
                self.passes.layout.coefficients(variances),
            )
            for order, table, squares in zip((3, 4), sums.tables, sums.scalars, strict=True):
                # The square of a level's sum, less its cells' squares, is twice the sum over its pairs of cells.
                by_level = self.passes.scores.score(table) * in_term
                corrections[k] += (by_level @ by_level - squares) / (2 * math.factorial(order))
        return corrections
