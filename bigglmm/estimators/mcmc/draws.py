"""Draws of the effects, and how far they can be trusted."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.findings import Finding
from bigglmm.findings.convergence import PoorMixing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from numpy.typing import DTypeLike

MIN_ESS = 100
MAX_RHAT = 1.1
_BLOCK = 2**21  # numbers worked on at once


def _mixing_of_halves(halves: Floats) -> tuple[Floats, Floats]:
    """Return the effective sample size and R-hat of each variable, from half chains as (halves, draws, variables)."""
    n_halves, n, _ = halves.shape
    means = halves.mean(1)
    # The autocovariances, averaged over the halves, come from a transform that is padded so that no lag wraps round.
    spectrum = np.fft.rfft(halves - means[:, None], 2 * n, axis=1)
    autocovariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(0), axis=0)[:n] / n
    within = autocovariance[0] * n / (n - 1) + 1e-300
    total = autocovariance[0] + means.var(0, ddof=1) + 1e-300
    autocorrelation = 1 - (within - autocovariance) / total
    # The sums of successive pairs of lags are positive and falling, and are made so where noise has spoilt that.
    pair_sums = autocorrelation[: n // 2 * 2].reshape(n // 2, 2, -1).sum(1)
    pair_sums = np.maximum(np.minimum.accumulate(pair_sums), 0)
    n_draws = n * n_halves
    autocorrelation_time = np.maximum(2 * pair_sums.sum(0) - 1, 1 / np.log10(n_draws))
    return n_draws / autocorrelation_time, np.sqrt(total / within)


def mixing(values: Floats) -> tuple[Floats, Floats]:
    """Return each variable's effective sample size and split R-hat, from draws as (chains, draws, variables).

    The effective sample size is by Geyer's (1992) monotone sequence.
    """
    n = values.shape[1] // 2
    if n < 2:
        return np.zeros(values.shape[2]), np.full(values.shape[2], np.inf)
    blocks = np.array_split(values, math.ceil(values.size / _BLOCK), axis=2)
    ess, rhat = np.hstack([_mixing_of_halves(np.concatenate([block[:, :n], block[:, n : 2 * n]])) for block in blocks])
    return ess, rhat


def poor_mixing(ess: Floats, rhat: Floats, sampler: str) -> list[Finding]:
    """Warn if chains with these effective sample sizes and R-hats have mixed too badly to be trusted."""
    # Among very many sites a few estimates are off by chance.
    lowest_ess = np.quantile(ess, 0.001, method="lower")
    highest_rhat = np.quantile(rhat, 0.999, method="higher")
    if lowest_ess >= MIN_ESS and highest_rhat <= MAX_RHAT:
        return []
    return [
        PoorMixing(float(lowest_ess), float(highest_rhat), MIN_ESS, MAX_RHAT, is_default_sampler=sampler == "laplace")
    ]


@dataclass(frozen=True, eq=False)
class Draws:
    """values: (chains, draws, levels), which ArviZ takes as it is. levels: their ids."""

    term: str
    values: Floats
    levels: pd.Index
    sampler: str
    acceptance: float

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        chains, draws, levels = self.values.shape
        return (
            f"<Draws of {self.term}: {chains} chains of {draws:,} over {levels:,} levels; acceptance "
            f"{self.acceptance:.2f}, least ESS {self.ess.min():.0f}, largest R-hat {self.rhat.max():.3f}>"
        )

    @cached_property
    def _mixing(self) -> tuple[Floats, Floats]:
        return mixing(self.values)

    @property
    def ess(self) -> Floats:
        """Each level's effective sample size."""
        return self._mixing[0]

    @property
    def rhat(self) -> Floats:
        """Each level's split R-hat."""
        return self._mixing[1]

    @property
    def converged(self) -> bool:
        """Whether the chains mixed well enough to be trusted."""
        return not poor_mixing(self.ess, self.rhat, self.sampler)

    def summary(self) -> pd.DataFrame:
        """Each level's mean, standard deviation, 95% limits, `ess` and `rhat`."""
        import pandas as pd

        flat = self.values.reshape(-1, self.values.shape[2])
        lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
        columns = {"mean": flat.mean(0), "sd": flat.std(0, ddof=1), "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"ess": self.ess, "rhat": self.rhat}, self.levels)

    def to_dict(self) -> dict[str, Floats]:
        """The posterior group for `arviz.from_dict`."""
        return {"effect": self.values}

    def plot(self, level: Hashable | None = None, ax: Axes | None = None) -> Axes:
        """The traces of one level's chains; by default of the level that mixed worst."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(figsize=(7, 3), layout="constrained")[1]
        j = int(self.ess.argmin()) if level is None else self.levels.get_loc(level)
        ax.plot(self.values[:, :, j].T, linewidth=0.5)
        ax.set(xlabel="draw", ylabel="effect", title=f"{self.term} at {self.levels[j]}".replace("$", r"\$"))
        return ax
