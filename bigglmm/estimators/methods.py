"""The estimators that work over all rows, under one protocol."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from bigglmm import limits
from bigglmm.control import Blocks
from bigglmm.estimators.accuracy import Accuracy
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.catalog import METHODS
from bigglmm.estimators.ep.fit import fit_ep, with_marginal_scores
from bigglmm.estimators.laplace.fit import fit_laplace, near_enough
from bigglmm.estimators.pql.fit import fit_pql
from bigglmm.estimators.pql.iteration import iterate
from bigglmm.estimators.setup import carried_over, under, with_dense_coefficients
from bigglmm.estimators.sizing import reserve_for
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.restriction import Restriction


class Estimator(Protocol):
    """name is the value of `method=`, and title is what messages call it."""

    name: str
    title: str
    needs_likelihood: bool

    def applies(self, problem: Problem) -> bool:
        """Tell whether it can fit the problem."""

    def fit(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        """Fit the problem by ML or REML, as its model says, from an earlier candidate if there is one."""

    def error(self, accuracy: Accuracy) -> float:
        """Return its distance from the exact estimates in standard errors, as far as that shows at a candidate."""


class PQL:
    name, title = "pql", "PQL"
    needs_likelihood = False

    def applies(self, problem: Problem) -> bool:
        return problem.model.family.is_glm

    def fit(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        if start is not None:  # at the very point of its last pass, which then need not be taken again
            journal.saved[self.name] = {"x": start.last.x, "v": problem.space.started(start.solution.theta, None)}
        return fit_pql(problem, blocks, journal)

    def error(self, accuracy: Accuracy) -> float:
        return accuracy.of_pql()


class MarginalEstimator:
    """One that maximises a marginal likelihood. Under REML that gets Cox and Reid's adjustment at the ML fit."""

    name: str
    needs_likelihood = True

    def maximise(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        """Maximise the likelihood, with the problem's penalty if it has one."""
        raise NotImplementedError

    def fit(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        if not problem.model.reml:
            return self.maximise(problem, start, blocks, journal)
        if start is None or start.solution.method.name != self.name or start.solution.model.reml:
            start = self.maximise(under(problem, reml=False), start, blocks, journal)
        restricted = under(start.problem, reml=True)
        penalty = Restriction(restricted.system, restricted.space, start.solution.gram, start.solution.theta)
        marginal = restricted.but(model=replace(restricted.model, reml=False), penalty=penalty)
        candidate = self.maximise(marginal, start, blocks, journal)
        final = candidate.problem.but(model=replace(candidate.problem.model, reml=True), penalty=None)
        factored = final.system.factor(candidate.solution.theta, candidate.solution.gram)
        return replace(
            candidate, problem=final, solution=replace(candidate.solution, model=final.model, known_factors=factored)
        )


@dataclass
class Laplace(MarginalEstimator):
    """at_joint_mode: whether REML integrates the coefficients out as it does the effects, as in glmmTMB and mgcv."""

    at_joint_mode: bool
    name, title = "laplace", "the Laplace approximation"

    def applies(self, problem: Problem) -> bool:
        """Beside a wide factor it would move each coefficient itself, which expectation propagation need not."""
        return not (problem.model.wide.any() and problem.model.family.is_glm)

    def _is_joint(self, problem: Problem) -> bool:
        return problem.model.reml and (self.at_joint_mode or not problem.model.terms)

    def fit(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        if self._is_joint(problem):
            return self.maximise(problem, start, blocks, journal)
        return super().fit(problem, start, blocks, journal)

    def maximise(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        problem = problem.but(exact=True) if problem.model.reml else with_dense_coefficients(problem)
        reserve_for(problem, METHODS[self.name])
        if start is None:
            return fit_laplace(problem, blocks, journal, method=self.name)
        x, v = carried_over(start.solution, problem.model), problem.space.started(start.solution.theta, None)
        return fit_laplace(problem, blocks, journal, (x, v, start.solution.plan), self.name)

    def error(self, accuracy: Accuracy) -> float:
        return accuracy.of_laplace(self._is_joint(accuracy.problem))


class AdaptiveQuadrature(Laplace):
    name, title = "quadrature", "adaptive quadrature"

    def applies(self, problem: Problem) -> bool:
        model = problem.model
        return model.takes_quadrature and len(model.design.parts.names) <= limits.MAX_DENSE_COEFFICIENTS

    def maximise(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        if problem.model.n_further and problem.penalty is None:
            start = None  # another likelihood may have left coefficients of the zeros at infinity
        candidate = super().maximise(problem, start, blocks, journal)
        return candidate if problem.model.design.roles.cluster is None else with_marginal_scores(candidate)

    def error(self, accuracy: Accuracy) -> float:
        return 0.0  # it takes nodes until they move nothing, and warns if it runs out of them


class ExpectationPropagation(MarginalEstimator):
    name, title = "ep", "expectation propagation"

    def applies(self, problem: Problem) -> bool:
        return bool(problem.model.structures)

    def maximise(self, problem: Problem, start: Candidate | None, blocks: Blocks, journal: Journal) -> Candidate:
        family, problem = problem.model.family, problem.but(exact=True)
        reserve_for(problem, METHODS[self.name])
        if start is None and family.is_glm:
            reached, plan = iterate(problem, blocks, journal, near_enough(problem))
            x, v = reached.x, reached.v
        else:
            start = start or BY_NAME["laplace"].fit(problem, None, blocks, journal)
            if start.problem.model.ridge is not None and problem.model.ridge is None:
                problem = start.problem.but(control=problem.control)  # it holds the zeros' infinite coefficients
            x, v, plan = carried_over(start.solution, problem.model), start.solution.theta, start.solution.plan
        name = "auto" if not family.is_glm else blocks if isinstance(blocks, str) else "given"
        return fit_ep(problem, x, problem.space.started(v, None), plan, name, journal)

    def error(self, accuracy: Accuracy) -> float:
        return accuracy.candidate.error if accuracy.solution.method.name == self.name else 0.0


BY_NAME: dict[str, Estimator] = {
    estimator.name: estimator
    for estimator in (PQL(), Laplace(at_joint_mode=True), AdaptiveQuadrature(False), ExpectationPropagation())
}
ADJUSTED_LAPLACE = Laplace(at_joint_mode=False)


def ladder(problem: Problem) -> list[Estimator]:
    """Return the estimators that apply, the cheapest first. Beside a wide factor, quadrature is the dearest."""
    last = ("ep", "quadrature") if problem.model.wide.any() else ("quadrature", "ep")
    estimators = [BY_NAME["pql"], ADJUSTED_LAPLACE, *(BY_NAME[name] for name in last)]
    return [estimator for estimator in estimators if estimator.applies(problem)]


def most_accurate(problem: Problem) -> Estimator:
    """Return the most accurate estimator for a model with random terms."""
    return BY_NAME["quadrature" if BY_NAME["quadrature"].applies(problem) else "ep"]
