"""The distributions of all the random terms and smooths at one theta. D is the covariance of all their effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance.prior import Prior
from bigglmm.system.model import Model


class Priors:
    """The priors of a model's structures.

    each: the prior of each structure. spans: its positions in `coef`. slices: its positions in theta.
    rounding_error: the error that they put into a log-likelihood.
    """

    def __init__(self, model: Model, slices: Sequence[slice], theta: Floats) -> None:
        self.spans = model.spans
        self.slices = slices
        pairs = zip(model.structures, slices, strict=True)
        self.each: list[Prior] = [structure.prior(theta[in_theta]) for structure, in_theta in pairs]
        self.rounding_error = sum(prior.rounding_error for prior in self.each)

    def __iter__(self) -> Iterator[tuple[Prior, slice, slice]]:
        """Yield each prior with its positions in `coef` and in theta."""
        return zip(self.each, self.spans, self.slices, strict=True)

    @property
    def n_parameters(self) -> int:
        return self.slices[-1].stop if self.slices else 0

    def derivatives(self, columns: Floats, D_columns: Floats | None = None) -> Iterator[tuple[int, slice, Floats]]:
        """Yield each parameter's number i, its term's span, and dD/dtheta_i times the columns within that span.

        The columns may stop short of the last terms, which are then left out. `D_columns` is D times them, if known.
        """
        for prior, span, in_theta in self:
            if span.stop <= len(columns):
                products = prior.derivatives_times(columns[span], None if D_columns is None else D_columns[span])
                for i, product in enumerate(products, in_theta.start):
                    yield i, span, product

    def directions(self, dual: Floats, b: Floats) -> Floats:
        """Return dD/dtheta_i times the dual D^-1 b for each parameter, as columns."""
        out = np.zeros((len(dual), self.n_parameters))
        for i, span, product in self.derivatives(dual[:, None], b[:, None]):
            out[span, i] = product[:, 0]
        return out
