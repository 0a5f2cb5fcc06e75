"""The estimators that work over all rows, under one protocol."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol

from bigglmm import limits
from bigglmm.estimators.accuracy import Accuracy
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.catalog import EP, LAPLACE, PQL, QUADRATURE
from bigglmm.estimators.ep.fit import with_marginal_scores
from bigglmm.estimators.marginal import fit_by_ep, fit_by_laplace
from bigglmm.estimators.pql.fit import fit_pql
from bigglmm.estimators.pql.iteration import find_fixed_point
from bigglmm.estimators.pql.stopping import Goal
from bigglmm.estimators.setup import coef_for_model, under, with_dense_coefficients
from bigglmm.estimators.sizing import reserve_for
from bigglmm.estimators.start import FitRun, Start
from bigglmm.system.method import Method
from bigglmm.system.problem import Problem
from bigglmm.system.restriction import Restriction
from bigglmm.system.solution import Solution


class Estimator(Protocol):
    """A function from a problem and a start to a candidate, with a measure of its error."""

    method: Method
    title: str
    """What messages call it."""

    def applies(self, problem: Problem) -> bool:
        """Tell whether it can fit the problem."""

    def fit(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        """Fit the problem by ML or REML, as its model says, from an earlier candidate if there is one."""

    def error(self, accuracy: Accuracy) -> float:
        """Return its distance from the exact estimates in standard errors, as far as that shows at a candidate."""


def start_from(solution: Solution, problem: Problem) -> Start:
    """Return a solution of the same terms as a start for a problem."""
    return Start(coef_for_model(solution, problem.model), problem.space.started(solution.theta, None), solution.plan)


class PenalisedQuasiLikelihood:
    method = PQL
    title = "PQL"

    def applies(self, problem: Problem) -> bool:
        return problem.model.family.is_glm

    def fit(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        start = None
        if earlier is not None:  # at the very point of its last pass, which then need not be taken again
            start = Start(earlier.last.coef, problem.space.started(earlier.solution.theta, None))
        return fit_pql(problem, run, Goal.final(problem), start)

    def error(self, accuracy: Accuracy) -> float:
        return accuracy.of_pql()


class MarginalEstimator(ABC):
    """One that maximises a marginal likelihood. Under REML that gets Cox and Reid's adjustment at the ML fit."""

    method: Method

    @abstractmethod
    def maximise(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        """Maximise the likelihood, with the problem's penalty if it has one."""

    def fit(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        if not problem.model.reml:
            return self.maximise(problem, earlier, run)
        if earlier is None or earlier.solution.method != self.method or earlier.solution.model.reml:
            earlier = self.maximise(under(problem, reml=False), earlier, run)
        # REML is the ML likelihood plus a penalty in theta, which is made from the Gram matrix of the ML fit.
        restricted = under(earlier.problem, reml=True)
        penalty = Restriction(restricted.system, restricted.space, earlier.solution.gram, earlier.solution.theta)
        adjusted = restricted.but(model=replace(restricted.model, reml=False), penalty=penalty)
        candidate = self.maximise(adjusted, earlier, run)
        # Report the result as a fit by REML, with the factors of that model.
        reported = candidate.problem.but(model=replace(candidate.problem.model, reml=True), penalty=None)
        factored = reported.system.factor(candidate.solution.theta, candidate.solution.gram)
        return replace(candidate, problem=reported).with_solution(model=reported.model, known_factors=factored)


@dataclass
class Laplace(MarginalEstimator):
    at_joint_mode: bool
    """Whether REML integrates the coefficients out as it does the effects, as in glmmTMB and mgcv."""

    method = LAPLACE
    title = "the Laplace approximation"

    def applies(self, problem: Problem) -> bool:
        """Tell whether it can fit the problem. A wide factor is left to expectation propagation in a GLM family.

        Laplace's search would have to move each of that factor's coefficients as a parameter.
        """
        return not (problem.model.wide.any() and problem.model.family.is_glm)

    def _integrates_coefficients(self, problem: Problem) -> bool:
        return problem.model.reml and (self.at_joint_mode or not problem.model.terms)

    def fit(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        if self._integrates_coefficients(problem):
            return self.maximise(problem, earlier, run)
        return super().fit(problem, earlier, run)

    def maximise(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        problem = problem.but(exact=True) if problem.model.reml else with_dense_coefficients(problem)
        reserve_for(problem, self.method)
        start = None if earlier is None else start_from(earlier.solution, problem)
        return fit_by_laplace(problem, self.method, run, start)

    def error(self, accuracy: Accuracy) -> float:
        return accuracy.of_laplace(is_joint_mode=self._integrates_coefficients(accuracy.problem))


class AdaptiveQuadrature(Laplace):
    method = QUADRATURE
    title = "adaptive quadrature"

    def applies(self, problem: Problem) -> bool:
        model = problem.model
        return model.takes_quadrature and len(model.design.parts.names) <= limits.MAX_DENSE_COEFFICIENTS

    def maximise(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        if problem.model.n_further and problem.penalty is None:
            earlier = None  # another likelihood may have left coefficients of the zeros at infinity
        candidate = super().maximise(problem, earlier, run)
        return candidate if problem.model.design.roles.cluster is None else with_marginal_scores(candidate)

    def error(self, accuracy: Accuracy) -> float:
        return 0.0  # it takes nodes until they move nothing, and warns if it runs out of them


class ExpectationPropagation(MarginalEstimator):
    method = EP
    title = "expectation propagation"

    def applies(self, problem: Problem) -> bool:
        return bool(problem.model.structures)

    def maximise(self, problem: Problem, earlier: Candidate | None, run: FitRun) -> Candidate:
        problem = problem.but(exact=True)
        reserve_for(problem, self.method)
        if earlier is None and problem.model.family.is_glm:
            return fit_by_ep(problem, run, find_fixed_point(problem, run, Goal.start(problem)).as_start())
        earlier = earlier or ESTIMATORS[LAPLACE].fit(problem, None, run)
        if earlier.problem.model.ridge is not None and problem.model.ridge is None:
            problem = earlier.problem.but(control=problem.control)  # it holds the zeros' infinite coefficients
        return fit_by_ep(problem, run, start_from(earlier.solution, problem))

    def error(self, accuracy: Accuracy) -> float:
        return accuracy.candidate.error if accuracy.solution.method == self.method else 0.0


ESTIMATORS: dict[Method, Estimator] = {
    PQL: PenalisedQuasiLikelihood(),
    LAPLACE: Laplace(at_joint_mode=True),
    QUADRATURE: AdaptiveQuadrature(at_joint_mode=False),
    EP: ExpectationPropagation(),
}
"""The estimator of each named method over all rows."""

ADJUSTED_LAPLACE = Laplace(at_joint_mode=False)
"""The automatic method's Laplace approximation, whose coefficients maximise the marginal likelihood under REML too."""


def cheapest_first(problem: Problem) -> list[Estimator]:
    """Return the estimators that apply, by their cost. Beside a wide factor, quadrature is the most expensive."""
    last_two = (EP, QUADRATURE) if problem.model.wide.any() else (QUADRATURE, EP)
    estimators = [ESTIMATORS[PQL], ADJUSTED_LAPLACE, *(ESTIMATORS[method] for method in last_two)]
    return [estimator for estimator in estimators if estimator.applies(problem)]


def most_accurate(problem: Problem) -> Method:
    """Return the most accurate method over all rows for a model with random terms."""
    return QUADRATURE if ESTIMATORS[QUADRATURE].applies(problem) else EP
