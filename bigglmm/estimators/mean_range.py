"""Fitted means at the end of their range."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.findings.convergence import MeansAtRangeEnd
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import PassJob, walk
from bigglmm.system.problem import Problem


def _edges(chunk: Chunk, job: PassJob, x: CodedCoefficients, near: float) -> Floats:
    """The cells whose mean has all but reached the lower and the upper end of the family's range."""
    (low, high), found = job.family.means, np.zeros(2)
    for _, _, eta in walk(chunk, job.view, x):
        mu = job.family.link.inverse(eta)
        own = job.family.link.means
        found += (own[0] < low) * (mu < low + near).sum(), (own[1] > high) * (mu > high - near).sum()
    return found


def at_the_edge(problem: Problem, x: Floats) -> MeansAtRangeEnd | None:
    """Return the warning that the link has let some means reach the end of their range, or None if it has not."""
    family, sums = problem.model.family, problem.dataset.sums
    if family.is_unbounded or not family.discrete:  # a density vanishes there, and so keeps the means away
        return None
    # A mean that the data hold away from the edge lies about one event's worth from it, at the least.
    cells = problem.passes.run(_edges, x, min(1e-3 * abs(sums.total) / sums.weight, 0.01 / sums.weight))
    if not cells.any():
        return None
    end = family.means[bool(cells[1])]
    return MeansAtRangeEnd(family.link.name, end, family.links[0], is_log_link=family.link.is_exponential)
