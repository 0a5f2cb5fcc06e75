"""Choosing the nodes of a quadrature: more and more, until the answer stops moving."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.laplace.search import Peak, climb
from bigglmm.estimators.quadrature.groups import arrange
from bigglmm.estimators.quadrature.likelihood import Quadrature
from bigglmm.findings import Finding
from bigglmm.findings.estimators import QuadratureNodes, RuleComparison
from bigglmm.limits import MAX_NODES
from bigglmm.linalg.dense import make_positive
from bigglmm.system.journal import Journal
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem

ROUGH = 0.3
"""Standard errors from its peak, within which one rule can be judged by the next."""
# By the effects of a group.
_LADDERS = (5, 8, 12, 17, 25, 41, 65, 109), (3, 5, 9, 13, 19, 29, 43), (3, 5, 7, 10, 14, 19)
_STILL, _STILL_LLF = 2e-3, 2e-4  # standard errors, and the log-likelihood of up to 10,000 groups
# A move of so many of one group's standard errors changes the information by about as small a share.
_SLIGHT, _MANY = 1e-3, 10_000
_MATTERS = 0.1  # standard errors


def ladder(model: Model, nodes: int | None) -> list[int]:
    """The rules that may be tried."""
    effects = model.effects_per_row
    if effects > len(MAX_NODES):
        raise BigGLMMError(
            f"Quadrature takes at most {len(MAX_NODES)} effects a group, and this model has {effects}. Remove a slope, "
            'or use method="laplace".'
        )
    if nodes is not None and nodes > MAX_NODES[effects - 1]:
        raise BigGLMMError(
            f"nodes is {nodes}, and with {effects} effects a group the limit is {MAX_NODES[effects - 1]}. Lower it, or "
            "leave it out."
        )
    rungs = [*_LADDERS[effects - 1], MAX_NODES[effects - 1]]
    return rungs if nodes is None else [nodes, *[n for n in rungs if n > 1.3 * nodes][:1]]


def first_rule(problem: Problem, x: Floats, nodes: int | None) -> Quadrature:
    first = ladder(problem.model, nodes)[0]
    return Quadrature(problem, x, arrange(problem), first)


def _rule(peak: Peak) -> Quadrature:
    assert isinstance(peak.likelihood, Quadrature)
    return peak.likelihood


def _moves(peak: Peak, nodes: int) -> tuple[float, float]:
    """By how much so many nodes would move the estimates, in standard errors, and the log-likelihood."""
    rule, best = _rule(peak), peak.best
    own, rule.nodes = rule.nodes, nodes
    rule.resume(best.point)
    point, inside = rule(best.v), rule.region.interior(best.v)
    rule.nodes, change = own, (point.gradient - best.point.gradient)[inside]
    information = make_positive(best.point.information[np.ix_(inside, inside)])
    return float(np.sqrt(change @ np.linalg.solve(information, change))), abs(point.value - best.point.value)


def settle(peak: Peak, journal: Journal) -> tuple[Peak, list[Finding]]:
    """From a rough peak of the first rule to that of the last."""
    problem = peak.likelihood.problem
    given, groups = problem.control.nodes, problem.model.structures[0].size
    comparison = None
    for more in ladder(problem.model, given)[1:]:
        (step, gain), rule = _moves(peak, more), _rule(peak)
        if given or (step < _STILL and gain < _STILL_LLF * max(groups / 1e4, 1)):
            comparison = RuleComparison(more, step, gain, matters=not step < _MATTERS)
            break
        comparison = RuleComparison(rule.nodes, step, gain, matters=not step < _MATTERS / 10)
        if step < _SLIGHT * groups**0.5 and groups > _MANY:
            rule.fewer = rule.fewer or rule.nodes
        rule.nodes = more
        peak = climb(rule, peak.best.v, journal, ROUGH, peak.best.pairs)
    peak = climb(peak.likelihood, peak.best.v, journal, pairs=peak.best.pairs)
    return peak, [QuadratureNodes(_rule(peak).nodes, comparison)]
