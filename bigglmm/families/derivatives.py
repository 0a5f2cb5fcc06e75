"""Derivatives of a function of K linear predictors, and the order in which their pairs are listed."""

from __future__ import annotations

from collections.abc import Callable

from bigglmm.arrays import Floats, Series


def predictor_pairs(n_predictors: int) -> list[tuple[int, int]]:
    """Return the pairs j <= k in the order in which every symmetric K x K matrix is listed.

    That is (0, 0), (0, 1), (1, 1), (0, 2), ..., so the list for fewer predictors is the beginning of that for more.
    """
    return [(j, k) for k in range(n_predictors) for j in range(k + 1)]


def pair_index(j: int, k: int) -> int:
    """Return the position of two predictors, in either order, in `predictor_pairs`."""
    low, high = sorted((j, k))
    return high * (high + 1) // 2 + low


def compose(outer: Series, inner: Series) -> Series:
    """Return the derivatives of f(g(eta)) from those of f at g and those of g, by Faa di Bruno's formula.

    The result is as long as `inner`, which may go up to the fourth derivative.
    """
    f, g = outer, inner
    series = [f[0]]
    if len(g) > 1:
        series.append(f[1] * g[1])
    if len(g) > 2:
        square = g[1] * g[1]
        series.append(f[2] * square + f[1] * g[2])
    if len(g) > 3:
        series.append((f[3] * square + 3 * f[2] * g[2]) * g[1] + f[1] * g[3])
    if len(g) > 4:
        middle = f[2] * (3 * g[2] * g[2] + 4 * g[1] * g[3])
        series.append((f[4] * square + 6 * f[3] * g[2]) * square + middle + f[1] * g[4])
    return series


def add_series(first: Series, second: Series) -> Series:
    """Return the derivatives of the sum of two functions."""
    return [a + b for a, b in zip(first, second, strict=True)]


def mirrored(series: Series) -> Series:
    """Return the derivatives of f(-eta) in eta, from those of f at -eta."""
    return [-term if order % 2 else term for order, term in enumerate(series)]


class Derivatives:
    """The partial derivatives of a function of each cell's K predictors, up to some total order.

    series: the function and its derivatives in the first predictor alone, up to that order.
    mixed: gives any other derivative when it is asked for. Its K arguments are the orders in each predictor, so
        `mixed(2, 1)` is twice in the first and once in the second. It is not asked for what `series` holds.
    """

    def __init__(self, series: Series, n_predictors: int = 1, mixed: Callable[..., Floats] | None = None) -> None:
        self.series = series
        self.n_predictors = n_predictors
        self._mixed = mixed

    @property
    def value(self) -> Floats:
        return self.series[0]

    def partial(self, *predictors: int) -> Floats:
        """Return the derivative in these predictors. `partial(0, 0, 1)` is twice in the first, once in the second."""
        if not any(predictors):
            return self.series[len(predictors)]
        assert self._mixed is not None
        return self._mixed(*(predictors.count(k) for k in range(self.n_predictors)))

    def gradient(self, *predictors: int) -> list[Floats]:
        """Return the K first derivatives of the function, or of its `partial` in these predictors."""
        return [self.partial(*predictors, k) for k in range(self.n_predictors)]

    def hessian(self, *predictors: int) -> list[Floats]:
        """Return the second derivatives of the function, or of its `partial` in these predictors.

        They are in the order of `predictor_pairs`.
        """
        return [self.partial(*predictors, j, k) for j, k in predictor_pairs(self.n_predictors)]

    def weights(self) -> list[Floats]:
        """Return the observed weights of a log-likelihood, which are minus its Hessian."""
        return [-term for term in self.hessian()]
