"""A whole PQL fit: its iterations, and the solution at their end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.control import Blocks
from bigglmm.estimators.candidate import Candidate
from bigglmm.estimators.catalog import PQL
from bigglmm.estimators.identification import estimable
from bigglmm.estimators.last_pass import LastPass
from bigglmm.estimators.pql.iteration import iterate
from bigglmm.estimators.probes import log_likelihood, probe_notes
from bigglmm.findings import Finding
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.records import Estimation, Uncertainty
from bigglmm.system.solution import Solution


def fit_pql(problem: Problem, blocks: Blocks, journal: Journal, rough: float | None = None) -> Candidate:
    """Iterate to PQL's fixed point, and add the covariances. With `rough`, stop so many standard errors short."""
    model, dataset, space, family = problem.model, problem.dataset, problem.space, problem.model.family
    reached, plan = iterate(problem, blocks, journal, rough or problem.tol)
    point, v, llf, notes, llf_se = reached.point, reached.v.copy(), np.nan, list[Finding](), None
    information = point.final_information() if space.n_covariance and not rough else point.scoring.copy()
    information[np.ix_(space.shapes, space.shapes)] = reached.shape_information
    spread, flat = estimable(replace(reached.working.region, fixed_positions=()), v, information)
    last = LastPass(reached.working.coef, reached.psi, reached.working.equations, dataset.informative)
    factored, estimated = point.factored, family.has_dispersion and not space.is_fixed[space.n_covariance]
    if family.is_linear:
        constant = (
            family.likelihood.constant(dataset.constants, space.unit_psi(v))[0]
            + model.reml * model.n_coefficients * np.log(2 * np.pi) / 2
        )
        llf, llf_se, notes = log_likelihood(point.height + constant, factored)
    if estimated and not model.structures:  # as every GLM program has it
        left = dataset.informative - (~model.dropped).sum()
        v[space.n_covariance] = np.log(max(last.moments.pearson / left, problem.floor))
        factored = reached.working(v).factored
    if family.has_likelihood and not model.structures and not model.reml and np.isnan(llf):
        llf = point.equations.loglik + point.gain * reached.converged
        if family.parameters or not reached.converged:
            llf = problem.passes.density(reached.x, space.psi(v))[0]
        llf += family.likelihood.constant(dataset.constants, space.psi(v))[0]
    notes += probe_notes(point.factored, spread)
    solution = Solution(
        model,
        PQL,
        reached.x,
        v,
        factored.gram,
        factored.joint.covariance,
        space.table(v, spread),
        reached.converged,
        problem.setup,
        Estimation(blocks if isinstance(blocks, str) else "given", float(reached.distance), llf_se),
        Uncertainty(spread),
        float(llf),
        plan=plan,
        notes=notes,
        known_factors=factored,
    )
    between = np.zeros((model.n_dense, len(v)))  # in a linear model the coefficients and the variances are orthogonal
    return Candidate(problem, solution, last, spread, flat, point.gradient, point.scoring, between, point.directions)
