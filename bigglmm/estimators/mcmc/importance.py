"""The likelihood from weighted draws: Laplace's, plus the logarithm of a mean weight for each independent group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.estimators.mcmc.whitening import Frame
from bigglmm.estimators.sites.mode import Normal
from bigglmm.kernels.elementary import exp

BATCHES = 8
"""Runs of draws that are taken as independent, whose spread gives every Monte Carlo error."""
LEAST_WEIGHTS = 50
"""The effective sample size below which importance weights are not trusted."""
_WIDER = 1.5  # times the variance that Laplace's lacks, as it is a skewed distribution's long tail that spoils weights


@dataclass(frozen=True, eq=False)
class Weighted:
    """Z: draws in columns. base: by group, the log of the density that they came from over the standard normal's."""

    Z: Floats
    base: Floats

    def weights(self, normal: Normal) -> tuple[Floats, Floats]:
        """Give the weights as (groups, draws), over each group's largest; and the logarithm of that."""
        logs = Frame.of(normal).remainders(self.Z)
        logs -= self.base
        top = logs.max(1)
        logs -= top[:, None]
        return exp(logs), top

    def __call__(self, normal: Normal) -> Floats:
        """The correction, then each batch's version of it to first order."""
        weights, top = self.weights(normal)
        batches = weights.reshape(len(weights), BATCHES, -1).mean(2)
        mean = batches.mean(1)
        return (top + np.log(mean)).sum() + np.append(0, (batches / mean[:, None] - 1).sum(0))

    def effective_size(self, normal: Normal) -> float:
        weights = self.weights(normal)[0]
        return float((weights.sum(1) ** 2 / (weights**2).sum(1)).min())


def from_chains(frame: Frame, Z: Floats) -> Weighted:
    return Weighted(Z, frame.remainders(Z))


def from_laplace(frame: Frame, n: int, rng: np.random.Generator) -> Weighted:
    """Antithetic normal draws; for lone sites, stratified ones from a t with 4 degrees of freedom."""
    each = max(-(-n // (2 * BATCHES)), 1)
    if frame.count < frame.size:
        half = rng.normal(size=(frame.size, BATCHES, each))
        return Weighted(np.concatenate([half, -half], axis=2).reshape(frame.size, -1), np.zeros((1, 1)))
    u = ((np.arange(2 * each) + rng.uniform(1e-9, 1 - 1e-9, (frame.size, BATCHES, 1))) / (2 * each)).reshape(
        frame.size, -1
    )
    root = np.sqrt(4 * u * (1 - u))
    Z = 2 * np.sign(u - 0.5) * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))
    base = np.empty_like(Z)
    base[frame.groups] = np.log(0.375 * np.sqrt(2 * np.pi)) - 2.5 * np.log1p(Z * Z / 4) + Z * Z / 2
    return Weighted(Z, base)


def adapted(pilot: Weighted, normal: Normal, rng: np.random.Generator) -> Weighted:
    """Draw as many again from a normal with the means and variances that the pilot's weights give.

    With few rows an effect, the effects' distribution is wider than Laplace's, and off its centre.
    """
    groups = Frame.of(normal).groups
    weights = pilot.weights(normal)[0]
    weights /= weights.sum(1, keepdims=True)
    effective = 1 / (weights**2).sum(1)
    trust = (effective / (effective + LEAST_WEIGHTS))[groups]  # few good draws say little of the moments
    mean = np.einsum("ij,ij->i", weights[groups], pilot.Z)
    variance = np.einsum("ij,ij->i", weights[groups], pilot.Z**2) - mean**2
    sd = np.sqrt(1 + trust * np.maximum(variance - 1, 0) * _WIDER)

    half = rng.normal(size=(len(groups), BATCHES, pilot.Z.shape[1] // (2 * BATCHES)))
    standard = np.concatenate([half, -half], axis=2).reshape(len(groups), -1)
    Z = (trust * mean)[:, None] + sd[:, None] * standard
    base = np.zeros((len(weights), Z.shape[1]))
    np.add.at(base, groups, (Z**2 - standard**2) / 2 - np.log(sd)[:, None])
    return Weighted(Z, base)


def error_of(replicated: Floats) -> float:
    return float(replicated[1:].std(ddof=1) / np.sqrt(BATCHES))
