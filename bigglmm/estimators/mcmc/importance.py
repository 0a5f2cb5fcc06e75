"""The likelihood from weighted draws: Laplace's, plus the logarithm of a mean weight for each independent group."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.mcmc.whitening import Whitening
from bigglmm.estimators.sites.mode import NormalApproximation
from bigglmm.kernels.elementary import exp

BATCHES = 8
"""Runs of draws that are taken as independent, whose scatter gives every Monte Carlo error."""

MIN_WEIGHTS = 50
"""The effective sample size below which importance weights are not trusted."""

_WIDER = 1.5  # times the variance that Laplace's lacks, as it is a skewed distribution's long tail that spoils weights


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Draws of the whitened effects z, as Z's columns, whose weights correct Laplace's likelihood at any parameters."""

    Z: Floats
    log_proposal: Floats
    """By group and draw, the logarithm of the density that they came from over the standard normal's."""

    def weights(self, normal: NormalApproximation) -> tuple[Floats, Floats]:
        """Return the weights divided by each group's largest, (groups, draws), and the log of each largest."""
        logs = Whitening.of(normal).remainders(self.Z)
        logs -= self.log_proposal
        largest = logs.max(1)
        logs -= largest[:, None]
        return exp(logs), largest

    def __call__(self, normal: NormalApproximation) -> Floats:
        """Return what the draws add to Laplace's log-likelihood, and then each batch's first-order version of it."""
        weights, largest = self.weights(normal)
        batch_means = weights.reshape(len(weights), BATCHES, -1).mean(2)
        mean = batch_means.mean(1)
        return (largest + np.log(mean)).sum() + np.append(0, (batch_means / mean[:, None] - 1).sum(0))

    def effective_size(self, normal: NormalApproximation) -> float:
        """Return the least effective sample size of any group."""
        weights, _ = self.weights(normal)
        return float((weights.sum(1) ** 2 / (weights**2).sum(1)).min())


def from_chains(whitening: Whitening, Z: Floats) -> WeightedDraws:
    """Weight draws of the effects given the data. At the parameters of the chains, all the weights are 1."""
    return WeightedDraws(Z, whitening.remainders(Z))


def _antithetic_normals(size: int, pairs_a_batch: int, rng: np.random.Generator) -> Floats:
    """Return columns of standard normals, where the second half of each batch is minus the first."""
    half = rng.normal(size=(size, BATCHES, pairs_a_batch))
    return np.concatenate([half, -half], axis=2).reshape(size, -1)


def from_laplace(whitening: Whitening, n_draws: int, rng: np.random.Generator) -> WeightedDraws:
    """Return antithetic normal draws; or for independent sites, stratified ones from a t with 4 degrees of freedom."""
    size = whitening.size
    pairs_a_batch = max(math.ceil(n_draws / (2 * BATCHES)), 1)
    if whitening.n_groups < size:
        return WeightedDraws(_antithetic_normals(size, pairs_a_batch, rng), np.zeros((1, 1)))
    n_strata = 2 * pairs_a_batch
    offsets = rng.uniform(1e-9, 1 - 1e-9, (size, BATCHES, 1))
    uniform = ((np.arange(n_strata) + offsets) / n_strata).reshape(size, -1)
    # That t's quantile function has a closed form, and its density is 3/8 (1 + z^2 / 4)^(-5/2).
    root = np.sqrt(4 * uniform * (1 - uniform))
    Z = 2 * np.sign(uniform - 0.5) * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))
    log_proposal = np.empty_like(Z)
    log_proposal[whitening.groups] = np.log(0.375 * np.sqrt(2 * np.pi)) - 2.5 * np.log1p(Z * Z / 4) + Z * Z / 2
    return WeightedDraws(Z, log_proposal)


def adapted(pilot: WeightedDraws, normal: NormalApproximation, rng: np.random.Generator) -> WeightedDraws:
    """Draw as many again from a normal with the means and variances that the pilot's weights give.

    With few rows an effect, the effects' distribution is wider than Laplace's, and off its centre.
    """
    groups = Whitening.of(normal).groups
    weights, _ = pilot.weights(normal)
    weights /= weights.sum(1, keepdims=True)
    effective_size = 1 / (weights**2).sum(1)
    trust = (effective_size / (effective_size + MIN_WEIGHTS))[groups]  # few good draws say little of the moments
    mean = np.einsum("ij,ij->i", weights[groups], pilot.Z)
    variance = np.einsum("ij,ij->i", weights[groups], pilot.Z**2) - mean**2
    sd = np.sqrt(1 + trust * np.maximum(variance - 1, 0) * _WIDER)
    standard = _antithetic_normals(len(groups), pilot.Z.shape[1] // (2 * BATCHES), rng)
    Z = (trust * mean)[:, None] + sd[:, None] * standard
    log_proposal = np.zeros((len(weights), Z.shape[1]))
    np.add.at(log_proposal, groups, (Z**2 - standard**2) / 2 - np.log(sd)[:, None])
    return WeightedDraws(Z, log_proposal)


def standard_error(replicated: Floats) -> float:
    """Return the Monte Carlo error of a number that is followed by each batch's version of it."""
    return float(replicated[1:].std(ddof=1) / np.sqrt(BATCHES))
