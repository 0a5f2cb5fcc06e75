"""Fitted means at the end of their range."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design.chunk import Chunk
from bigglmm.findings.convergence import MeansAtRangeEnd
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import PassJob, walk
from bigglmm.system.problem import Problem


def _count_at_ends(chunk: Chunk, job: PassJob, coef: CodedCoefficients, margin: float) -> Floats:
    """Count the cells whose mean is within `margin` of the lower and of the upper end of the family's range.

    An end counts only if the link could take a mean beyond it.
    """
    low, high = job.family.means
    link_low, link_high = job.family.link.means
    counts = np.zeros(2)
    for _, _, eta in walk(chunk, job.view, coef):
        mu = job.family.link.inverse(eta)
        if link_low < low:
            counts[0] += (mu < low + margin).sum()
        if link_high > high:
            counts[1] += (mu > high - margin).sum()
    return counts


def at_the_edge(problem: Problem, coef: Floats) -> MeansAtRangeEnd | None:
    """Return the warning that the link has let some means reach the end of their range, or None if it has not."""
    family, sums = problem.model.family, problem.dataset.sums
    if family.is_unbounded or not family.discrete:  # a density vanishes there, and so keeps the means away
        return None
    # A mean that the data hold away from the edge lies about one event's worth from it, at the least.
    margin = min(1e-3 * abs(sums.total) / sums.weight, 0.01 / sums.weight)
    n_low, n_high = problem.passes.run(_count_at_ends, coef, margin)
    if not n_low and not n_high:
        return None
    low, high = family.means
    end = high if n_high else low
    return MeansAtRangeEnd(family.link.name, end, family.links[0], is_log_link=family.link.is_exponential)
