"""The fit by quadrature, which takes more and more nodes until the answer stops moving."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.laplace.fit import SearchStrategy
from bigglmm.estimators.laplace.likelihood import LaplacePoint
from bigglmm.estimators.laplace.recovery import highest_maximum
from bigglmm.estimators.laplace.search import LocalMaximum, local_maximum, resumed
from bigglmm.estimators.quadrature.groups import arrange
from bigglmm.estimators.quadrature.likelihood import WarmStartedQuadrature
from bigglmm.estimators.start import Start
from bigglmm.findings.estimators import QuadratureNodes, RuleComparison
from bigglmm.limits import MAX_NODES
from bigglmm.linalg.dense import make_positive
from bigglmm.optimize.newton import Optimum
from bigglmm.system.journal import Journal
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem

_ROUGH = 0.3  # standard errors from its maximum, within which one rule can be judged by the next
# The nodes that are tried in turn, for one, two and three effects a group.
_NODE_COUNTS = (5, 8, 12, 17, 25, 41, 65, 109), (3, 5, 9, 13, 19, 29, 43), (3, 5, 7, 10, 14, 19)
_SETTLED_STEP = 2e-3  # standard errors
_SETTLED_LOGLIK = 2e-4  # for each 10,000 groups
_MANY_GROUPS = 10_000  # beyond which the Hessian may take fewer nodes
_SLIGHT = 1e-3  # a move of so many of one group's standard errors changes the information by about as small a share
_NOTICEABLE = 0.1  # standard errors


def node_counts(model: Model, n_nodes: int | None) -> list[int]:
    """Return the nodes of the rules that may be tried. If the user gave `n_nodes`, a finer rule only checks those."""
    n_effects = model.effects_per_row
    if n_effects > len(MAX_NODES):
        raise BigGLMMError(
            f"Quadrature takes at most {len(MAX_NODES)} effects a group, and this model has {n_effects}. Remove a "
            'slope, or use method="laplace".'
        )
    limit = MAX_NODES[n_effects - 1]
    if n_nodes is not None and n_nodes > limit:
        raise BigGLMMError(
            f"nodes is {n_nodes}, and with {n_effects} effects a group the limit is {limit}. Lower it, or leave it out."
        )
    counts = [*_NODE_COUNTS[n_effects - 1], limit]
    if n_nodes is None:
        return counts
    clearly_finer = [count for count in counts if count > 1.3 * n_nodes]
    return [n_nodes, *clearly_finer[:1]]


def first_rule(problem: Problem, coef: Floats, n_nodes: int | None) -> WarmStartedQuadrature:
    """Arrange the rows, and return the likelihood with the given nodes, or else with the fewest that are tried."""
    first = node_counts(problem.model, n_nodes)[0]
    return WarmStartedQuadrature(problem, coef, arrange(problem), first)


def _moves(finer: WarmStartedQuadrature, optimum: Optimum[LaplacePoint]) -> tuple[float, float]:
    """Return by how much a finer rule would move the estimates, in standard errors, and the log-likelihood."""
    finer.resume(optimum.point)
    point = finer(optimum.parameters)
    interior = finer.region.interior(optimum.parameters)
    change = (point.gradient - optimum.point.gradient)[interior]
    information = make_positive(optimum.point.information[np.ix_(interior, interior)])
    return float(np.sqrt(change @ np.linalg.solve(information, change))), abs(point.value - optimum.point.value)


def _with_enough_nodes(maximum: LocalMaximum, journal: Journal) -> LocalMaximum:
    """Go from a rough maximum of the first rule to the maximum of the last, and note what more nodes would change.

    Each rule is compared with the next finer one, which replaces it unless the estimates and the log-likelihood would
    hardly move. A rule that the user gave is compared, but never replaced.
    """
    rule, optimum = maximum.likelihood, maximum.optimum
    assert isinstance(rule, WarmStartedQuadrature)
    given = rule.problem.control.nodes
    n_groups = rule.model.structures[0].size
    comparison = None
    for n_finer in node_counts(rule.model, given)[1:]:
        n_nodes = rule.n_nodes
        rule = rule.with_nodes(n_finer)
        step, gain = _moves(rule, optimum)
        if given or (step < _SETTLED_STEP and gain < _SETTLED_LOGLIK * max(n_groups / 10_000, 1)):
            comparison = RuleComparison(n_finer, step, gain, matters=not step < _NOTICEABLE)
            rule = rule.with_nodes(n_nodes)
            break
        comparison = RuleComparison(n_nodes, step, gain, matters=not step < _NOTICEABLE / 10)
        if step < _SLIGHT * n_groups**0.5 and n_groups > _MANY_GROUPS:
            rule = rule.with_nodes(n_finer, hessian_nodes=n_nodes)
        optimum = local_maximum(rule, optimum.parameters, journal, _ROUGH, optimum.secant_pairs).optimum
    final = local_maximum(rule, optimum.parameters, journal, secant_pairs=optimum.secant_pairs)
    return replace(final, notes=[QuadratureNodes(rule.n_nodes, comparison)])


def maximize_quadrature(problem: Problem, start: Start, strategy: SearchStrategy, journal: Journal) -> LocalMaximum:
    """Return the highest maximum of the exact likelihood that is found from a start."""
    likelihood = first_rule(problem, start.coef, problem.control.nodes)
    maximum = local_maximum(likelihood, resumed(likelihood, start, journal), journal, _ROUGH)
    if strategy.has_few_effects:
        maximum = highest_maximum(maximum, journal, _ROUGH)
    return _with_enough_nodes(maximum, journal)
