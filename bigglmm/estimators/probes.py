"""What a fit by conjugate gradients owes to its probes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.findings import Finding
from bigglmm.findings.estimators import ProbedDeterminant, ProbedTraces
from bigglmm.linalg.iterative import ConjugateGradients
from bigglmm.system.latent import SparseBlock
from bigglmm.system.system import Factored

_SERIOUS_LOGLIK_ERROR = 1.0  # which could turn a comparison
_SERIOUS_MOVE = 0.5  # of a variance, in standard errors
_SERIOUS_SE_ERROR = 0.05  # a relative error in standard errors that a reader would notice


class LogLikelihood(NamedTuple):
    """A log-likelihood, with its standard error and the note on that if its determinant comes from probes."""

    value: float
    se: float | None
    notes: list[Finding]


def log_likelihood(partial_loglik: float, factored: Factored) -> LogLikelihood:
    """Complete a log-likelihood by the determinant of the sparse factor."""
    factor = factored.integrated.factor
    if not isinstance(factor, ConjugateGradients):
        return LogLikelihood(partial_loglik - factor.logdet / 2, None, [])
    logdet, logdet_se = factor.estimate_logdet()
    se = logdet_se / 2
    note = ProbedDeterminant(se, is_serious=bool(se > _SERIOUS_LOGLIK_ERROR))
    return LogLikelihood(partial_loglik - logdet / 2, se, [note])


def probe_notes(factored: Factored, cov_theta: Floats) -> list[Finding]:
    """Say how far two independent halves of the probes disagree, if there are probes."""
    for block in (factored.inner, factored.random):
        while not isinstance(block, SparseBlock):
            block = block.base
        if not isinstance(block.factor, ConjugateGradients):
            continue
        # Half the halves' difference is the error of their mean, and the gradient has half of each trace.
        first_half, second_half = block.factor.inverse_halves
        gradient_error = (block.traces(first_half) - block.traces(second_half)) / 4
        n_covariance = len(gradient_error)
        moves = np.abs(cov_theta[:n_covariance, :n_covariance] @ gradient_error) / np.sqrt(
            np.maximum(cov_theta.diagonal()[:n_covariance], 1e-300)
        )
        largest_move = float(moves.max(initial=0))
        se_error = block.factor.entrywise_inverse.error
        is_serious = bool(largest_move > _SERIOUS_MOVE or se_error > _SERIOUS_SE_ERROR)
        return [ProbedTraces(block.factor.n_probes, largest_move, se_error, is_serious)]
    return []
