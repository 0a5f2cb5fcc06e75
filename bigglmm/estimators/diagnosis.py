"""Why an estimator with a likelihood failed, as PQL shows it.

PQL's iteration tells separation from convergence, and can reach the end of a link's range, where a likelihood has no
mode. These runs are made only once an estimator has ended, and are no part of the fit's history.
"""

from __future__ import annotations

from bigglmm.control import Blocks
from bigglmm.estimators.candidate import Breakdown
from bigglmm.estimators.mean_range import at_the_edge
from bigglmm.estimators.pql.iteration import find_fixed_point
from bigglmm.estimators.pql.state import FixedPoint
from bigglmm.estimators.pql.stopping import Goal
from bigglmm.estimators.start import FitRun
from bigglmm.passes.gram import Gram
from bigglmm.system import separation
from bigglmm.system.problem import Problem


def unrecorded_pql(problem: Problem, tol: float, blocks: Blocks = "auto", *, seek_other_maxima: bool) -> FixedPoint:
    """Return PQL's fixed point. For a family whose working weights only steer, it is a crude start."""
    goal = Goal.final(problem, tol) if problem.model.family.is_glm else Goal.crude_start(problem)
    return find_fixed_point(problem, FitRun.unrecorded(problem, blocks), goal, seek_other_maxima=seek_other_maxima)


def refuse_if_separated(problem: Problem, gram: Gram | None) -> None:
    """Run PQL to its end, where it refuses separation, if there is reason to suspect that.

    There is if a coefficient has lost its information in `gram`, or if the estimator broke down without one.
    """
    null_model = problem.null_model
    if null_model is None:
        return
    if gram is None or separation.is_suspect(problem.model, null_model.equations.gram, gram):
        find_fixed_point(problem, FitRun.unrecorded(problem), Goal.final(problem, 1e-6), seek_other_maxima=False)


def without_a_mode(problem: Problem) -> Breakdown:
    """Return the error for a likelihood that has no mode in the effects, with the link as its cause if it is that."""
    edge = None
    if problem.null_model is not None:
        edge = at_the_edge(problem, unrecorded_pql(problem, 1e-5, seek_other_maxima=False).coef)
    if edge is not None:
        advice = edge.sentence()
    elif problem.model.family.is_glm:
        advice = "Leave method out, or use the family's default link."
    else:
        advice = "Simplify the model."
    return Breakdown(
        "The likelihood has no proper mode in the effects at PQL's estimates, so it has no Laplace "
        f"approximation there. {advice}"
    )
