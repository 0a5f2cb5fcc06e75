"""The estimators by name."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.control import Blocks
from bigglmm.design.reservoir import Reservoir
from bigglmm.fitting.laplace import solve_laplace
from bigglmm.fitting.pql import solve_pql
from bigglmm.linalg.factor import NotPositive
from bigglmm.system.journal import Journal
from bigglmm.system.problem import Problem
from bigglmm.system.separation import singular
from bigglmm.system.solution import Solution


def solve(problem: Problem, method: str, blocks: Blocks, journal: Journal) -> Solution:
    try:
        return _solve(problem, method, blocks, journal)
    except NotPositive:
        raise singular(problem.model) from None


def _solve(problem: Problem, method: str, blocks: Blocks, journal: Journal) -> Solution:
    if method == "pql":
        return solve_pql(problem, blocks, journal)
    if method in ("laplace", "quadrature"):
        return solve_laplace(problem, blocks, journal, method=method)
    from bigglmm.fitting.over_sites import refine

    rough = replace(problem, control=replace(problem.control, tol=1e-3, max_iter=200))
    rough = replace(rough, dataset=replace(problem.dataset, reservoir=Reservoir()))  # it needs no checks
    first = solve_pql if problem.model.family.is_glm else solve_laplace
    return refine(problem, first(rough, blocks, journal), method, journal)
