"""The penalised part of a smooth, as random effects. What the penalty leaves free is among the fixed columns."""

from __future__ import annotations

from functools import reduce

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.effects.base import Extension, Setting, Structure
from bigglmm.effects.prior import SpectralPrior
from bigglmm.errors import BigGLMMError
from bigglmm.linalg.dense import block_diag
from bigglmm.model.formula.terms import Curve, SmoothTerm
from bigglmm.model.labels import spell
from bigglmm.model.parameters import variance

_ROUGHEST = 1e14  # the variance falls on the smoothest components, so one that is all ripples needs a vast one


class Smooth(Curve, Structure):
    """Its effects are the B-splines' coefficients, curve after curve. theta: for each curve, a variance a margin.
    In the eigenvectors of the margins' penalties, a component's precision is the sum of eigenvalue over variance.
    """

    term: SmoothTerm

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.sums is not None
        self.splines, self.labels, self._sums = setting.splines, setting.levels, setting.sums
        self.levels = spell(setting.levels[0]) if setting.levels else [""]
        self.curves = [f"{self.name}[{word}]" for word in self.levels] if setting.levels else [self.name]
        vectors, values = zip(*(spline.spectrum for spline in self.splines), strict=True)
        eigenvalues = np.array([own.ravel() for own in np.meshgrid(*values, indexing="ij")])
        self._eigenvalues = eigenvalues[:, penalised := eigenvalues.any(0)]
        basis = self._apart(reduce(np.kron, vectors)[:, penalised])
        self._basis, (self.length, self.rank) = block_diag(*[basis] * len(self.curves)), basis.shape
        self.size = len(self._basis)
        self.index = self.blocks = np.zeros(self.size, np.int64)
        names = [margin.arguments[0].text for margin in self.term.margins]
        unit = setting.unit / setting.spreads[0] ** 2
        self.parameters = [
            variance("sigma2" + f"[{which}]" * bool(which), unit)._replace(
                upper=_ROUGHEST * unit, at_ends=(self._flat(curve, name), "")
            )
            for level, curve in zip(self.levels, self.curves, strict=True)
            for name in names
            for which in [",".join([level] * bool(setting.levels) + [name] * (len(names) > 1))]
        ]

    def _flat(self, curve: str, covariate: str) -> str:
        return f"{curve} is {'flat' if self.splines[0].bs == 'cc' else 'a straight line'} in {covariate}."

    @property
    def lines(self) -> Floats:
        """The B-splines' coefficients of the term's lines, and last of a constant."""
        free, sums = self._free, self._sums.sum(0)
        centred = free[:, 1:] - sums[1:] / sums[0]
        return np.column_stack([centred[:, [1, 0, 2]] if len(self.splines) > 1 else centred, free[:, 0]])

    @property
    def _free(self) -> Floats:
        """The B-splines' coefficients of what has no penalty: 1, x; or 1, z, x, xz."""
        own = (np.column_stack([np.ones(s.size), s.line])[:, : 1 if s.bs == "cc" else 2] for s in self.splines)
        return reduce(np.kron, own)

    def _apart(self, basis: Floats) -> Floats:
        """Orthogonal over the rows to what is free. So it sums to zero, and the lines are those of least squares."""
        scale = np.sqrt(np.abs(self._sums * self._free).sum(0) + 1e-300)
        free, sums = self._free / scale, self._sums / scale
        return basis - free @ np.linalg.lstsq(sums.T @ free, sums.T @ basis, 1e-12)[0]

    def prior(self, theta: Floats) -> SpectralPrior:
        each = theta.reshape(len(self.curves), -1, 1)
        variances = 1 / (self._eigenvalues / each).sum(1)
        slopes = self._eigenvalues * (variances[:, None] / each) ** 2
        return SpectralPrior(self._basis, variances.ravel(), block_diag(*slopes))

    def idle(self, theta: Floats) -> list[int]:
        return []

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        raise BigGLMMError(f"{self.name} is a smooth, and has no levels.")

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        raise BigGLMMError(f"{self.name} is a smooth, and has no levels.")
