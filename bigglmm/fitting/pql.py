"""A whole PQL fit: its iterations, and the solution at their end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Blocks
from bigglmm.errors import Note
from bigglmm.inference.finish import finish
from bigglmm.inference.identification import estimable
from bigglmm.inference.last import LastPass
from bigglmm.linalg.iterative import Conjugate
from bigglmm.pql.coordinator import Reached
from bigglmm.pql.iteration import iterate
from bigglmm.system.journal import Journal
from bigglmm.system.latent import SparseBlock
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution


def _probe_notes(reached: Reached, covariance: Floats) -> list[Note]:
    """How far two independent halves of the probes disagree."""
    notes = []
    for block in dict.fromkeys((reached.point.factored.random, reached.point.factored.inner)):
        while not isinstance(block, SparseBlock):
            block = block.base
        if isinstance(block.factor, Conjugate):
            a, b = block.factor.halves
            gap, k = (block.traces(a) - block.traces(b)) / 4, len(block.traces(a))
            moved = np.abs(covariance[:k, :k] @ gap) / np.sqrt(np.maximum(covariance.diagonal()[:k], 1e-300))
            one, other = (block.entries(half)[block.gram.sparsity.starts[: block.size]] for half in (a, b))
            spread = np.sqrt(np.mean(((one - other) / np.maximum(one + other, 1e-300)) ** 2)) / 2
            text = (
                f"The factor would fill in, so the system was solved by conjugate gradients, with traces from "
                f"{block.factor.probes} seeded probes. That approximation moves the variances by about "
                f"{moved.max(initial=0):.2g} standard errors, and the standard errors of levels and predictions by "
                f"about {100 * spread:.2g}%. Those of the other coefficients are exact at the reported variances."
            )
            notes = [Note(text)]
    return notes


def solve_pql(problem: Problem, blocks: Blocks, journal: Journal) -> Solution:
    model, dataset, space, family = problem.model, problem.dataset, problem.space, problem.model.family
    reached, plan = iterate(problem, blocks, journal, problem.tol)
    point, v, llf, notes = reached.point, reached.v.copy(), np.nan, list[Note]()
    information = point.final_information() if space.k else point.scoring
    information[np.ix_(space.shapes, space.shapes)] = reached.shape_information
    spread, flat = estimable(replace(reached.working.region, held=()), v, information)
    last = LastPass(reached.working.x, reached.psi, reached.working.moments, dataset.informative)
    factored, estimated = point.factored, family.has_dispersion and not space.fixed[space.k]
    if family.is_linear:
        constant = (
            family.constant(dataset.constants, space.unit_psi(v))[0]
            + model.reml * model.coefficient_count * np.log(2 * np.pi) / 2
        )
        llf = point.value + constant
    if estimated and not model.structures:  # as every GLM program has it
        left = dataset.informative - (~model.dropped).sum()
        v[space.k] = np.log(max(last.moments.pearson / left, problem.floor))
        factored = reached.working(v).factored
    if family.has_likelihood and not model.structures and not model.reml and np.isnan(llf):
        llf = point.moments.kernel + point.gain * reached.converged
        if family.parameters or not reached.converged:
            llf = problem.passes.density(reached.x, space.psi(v))[0]
        llf += family.constant(dataset.constants, space.psi(v))[0]
    notes += _probe_notes(reached, spread)
    solution = Solution(
        model,
        "pql",
        reached.x,
        v,
        factored.gram,
        factored.joint.covariance,
        space.table(v, spread),
        reached.converged,
        float(llf),
        plan=plan,
        notes=notes,
        details={
            "blocks": blocks if isinstance(blocks, str) else "given",
            "distance": float(reached.distance),
        },
        known=factored,
    )
    return finish(problem, solution, journal, last, spread, flat)
