"""A whole PQL fit: its iterations, and the solution at their end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.catalog import PQL
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.last_pass import LastPass
from bigglmm.estimators.pql.iteration import find_fixed_point
from bigglmm.estimators.pql.state import FixedPoint
from bigglmm.estimators.pql.stopping import Goal
from bigglmm.estimators.probes import LogLikelihood, log_likelihood, probe_notes
from bigglmm.estimators.start import FitRun, Start
from bigglmm.system.problem import Problem
from bigglmm.system.records import Estimation, Uncertainty
from bigglmm.system.solution import Solution
from bigglmm.system.working import WorkingPoint


def fit_pql(problem: Problem, run: FitRun, goal: Goal, start: Start | None = None) -> Candidate:
    """Iterate to PQL's fixed point, and add the covariances."""
    model, space, dataset = problem.model, problem.space, problem.dataset
    fit = find_fixed_point(problem, run, goal, start)
    working, point = fit.last.working, fit.last.point
    theta = fit.theta.copy()
    factored = point.factored
    last = LastPass(working.coef, fit.last_psi, working.equations, dataset.informative)

    # The covariance of theta comes from the working model, and from the last scoring step for the shapes.
    information = point.final_information() if space.n_covariance and not goal.is_start else point.scoring.copy()
    information[np.ix_(space.shapes, space.shapes)] = fit.shape_information
    cov_theta, is_flat = estimable(replace(working.region, fixed_positions=()), theta, information)

    # PQL has a log-likelihood only for a linear model or a GLM. A GLM's dispersion is Pearson's.
    loglik = _linear_loglik(problem, point, theta) if model.family.is_linear else LogLikelihood(np.nan, None, [])
    if not model.structures:
        if model.family.has_dispersion and not space.is_fixed[space.n_covariance]:  # as every GLM program has it
            residual_df = dataset.informative - model.n_coefficients
            theta[space.n_covariance] = np.log(max(working.equations.pearson / residual_df, problem.floor))
            factored = working(theta).factored
        if model.family.has_likelihood and not model.reml and np.isnan(loglik.value):
            loglik = loglik._replace(value=_glm_loglik(problem, fit, theta))

    solution = Solution(
        model=model,
        method=PQL,
        coef=fit.coef,
        theta=theta,
        gram=factored.gram,
        covariance=factored.joint.covariance,
        variance=space.table(theta, cov_theta),
        converged=fit.converged,
        setup=problem.setup,
        estimation=Estimation(run.plan_name(model.family), float(fit.last.distance), loglik.se),
        uncertainty=Uncertainty(cov_theta),
        llf=float(loglik.value),
        plan=fit.plan,
        notes=loglik.notes + probe_notes(point.factored, cov_theta),
        known_factors=factored,
    )
    return Candidate(
        problem,
        solution,
        last,
        is_flat,
        gradient=point.gradient,
        information=point.scoring,
        cov_beta_theta=np.zeros((model.n_dense, len(theta))),  # in a linear model the two are orthogonal
        directions=point.directions,
    )


def _linear_loglik(problem: Problem, point: WorkingPoint, theta: Floats) -> LogLikelihood:
    """Return a linear model's log-likelihood, which is its working model's."""
    model = problem.model
    constant = model.family.likelihood.constant(problem.dataset.constants, problem.space.unit_psi(theta))[0]
    if model.reml:
        constant += model.n_coefficients * np.log(2 * np.pi) / 2
    return log_likelihood(point.partial_loglik + constant, point.factored)


def _glm_loglik(problem: Problem, fit: FixedPoint, theta: Floats) -> float:
    """Return a GLM's log-likelihood. It takes a pass only if the last one's quadratic does not give it."""
    family, psi = problem.model.family, problem.space.psi(theta)
    if family.parameters or not fit.converged:
        loglik = problem.passes.density(fit.coef, psi)[0]
    else:
        loglik = fit.last.point.equations.loglik + fit.last.point.gain
    return loglik + family.likelihood.constant(problem.dataset.constants, psi)[0]
