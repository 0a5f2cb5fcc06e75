"""What a fit by conjugate gradients owes to its probes."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.findings import Finding
from bigglmm.findings.estimators import ProbedDeterminant, ProbedTraces
from bigglmm.linalg.iterative import ConjugateGradients
from bigglmm.system.latent import SparseBlock
from bigglmm.system.system import Factored

_BLURRED = 1.0  # an error in the log-likelihood that could turn a comparison
_VAGUE = 0.05  # a relative error in standard errors that a reader would notice


def log_likelihood(height: float, factored: Factored) -> tuple[float, float | None, list[Finding]]:
    """Return the log-likelihood, its standard error if it comes from probes, and the note on that.

    The first argument is all of it but for the sparse factor's determinant.
    """
    if not isinstance(factor := factored.integrated.factor, ConjugateGradients):
        return height - factor.logdet / 2, None, []
    logdet, error = factor.estimate_logdet()

    return (
        height - logdet / 2,
        error / 2,
        [ProbedDeterminant(error / 2, is_serious=bool(error / 2 > _BLURRED))],
    )


def probe_notes(factored: Factored, covariance: Floats) -> list[Finding]:
    """How far two independent halves of the probes disagree. covariance: of v."""
    for block in (factored.inner, factored.random):
        while not isinstance(block, SparseBlock):
            block = block.base
        if isinstance(block.factor, ConjugateGradients):
            a, b = block.factor.inverse_halves
            gap = (block.traces(a) - block.traces(b)) / 4
            k = len(gap)
            moved = np.abs(covariance[:k, :k] @ gap) / np.sqrt(np.maximum(covariance.diagonal()[:k], 1e-300))
            spread = block.factor.entrywise_inverse.error
            largest = float(moved.max(initial=0))
            is_serious = bool(largest > 0.5 or spread > _VAGUE)
            return [ProbedTraces(block.factor.n_probes, largest, spread, is_serious)]
    return []
