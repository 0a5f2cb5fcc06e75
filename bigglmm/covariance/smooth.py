"""The penalised part of a smooth, as random effects. What the penalty leaves free is among the fixed columns."""

from __future__ import annotations

from functools import reduce

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.covariance.base import Extension, Setting, Structure
from bigglmm.covariance.prior import SpectralPrior
from bigglmm.errors import BigGLMMError
from bigglmm.families.parameters import SHARE, Parameter, variance
from bigglmm.findings.terms import DifferenceCurves
from bigglmm.formula.terms import Curve, SmoothTerm
from bigglmm.linalg.dense import block_diag
from bigglmm.values.labels import spell

_ROUGHEST = 1e14  # the variance falls on the smoothest components, so one that is all ripples needs a vast one


class Smooth(Curve, Structure):
    """Its effects are the B-splines' coefficients, curve after curve. theta: for each curve its variance, and for a
    surface the first margin's share of that. With a variance for each margin, 0 in both would be a kink.
    In the eigenvectors of the margins' penalties, a component's precision is the sum of eigenvalue over variance.

    block_of_level: for each level of `by`, which run of `length` effects is its curve. The first level of an ordered
    factor has no curve, so its run comes last, and the prior holds it at 0.
    basis, eigenvalues: the penalised components of one curve, and each margin's penalty on them.
    """

    term: SmoothTerm
    is_smooth = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.sums is not None
        self.splines, self.labels, self._sums = setting.splines, setting.levels, setting.sums
        self.levels = spell(setting.levels[0]) if setting.levels else [""]
        blocks = len(self.levels)
        skipped = int(self.term.by is not None and self.term.by.skips_first)
        self.levels = self.levels[skipped:]
        self.block_of_level = np.roll(np.arange(blocks), skipped)
        self.curves = [f"{self.name}[{word}]" for word in self.levels] if setting.levels else [self.name]
        vectors, values = zip(*(spline.spectrum for spline in self.splines), strict=True)
        eigenvalues = np.array([grid.ravel() for grid in np.meshgrid(*values, indexing="ij")])
        penalised = eigenvalues.any(0)
        self.eigenvalues = eigenvalues[:, penalised]
        self.basis = self._apart(reduce(np.kron, vectors)[:, penalised])
        self.length, self.rank = self.basis.shape
        self._bases = np.pad(block_diag(*[self.basis] * len(self.curves)), [(0, skipped * self.length), (0, 0)])
        self.size = len(self._bases)
        self.index = self.blocks = np.zeros(self.size, np.int64)
        self.parameters = [parameter for level in range(len(self.curves)) for parameter in self._parameters(level)]
        if skipped:
            first = spell(setting.levels[0])[0]
            self.notes.append(DifferenceCurves(self.name, first))

    def _parameters(self, level: int) -> list[Parameter]:
        curve, which = self.curves[level], f"[{self.levels[level]}]" * bool(self.labels)
        unit, names = self.setting.unit / self.setting.scales[0] ** 2, [m.arguments[0].text for m in self.term.margins]
        flat = f"{curve} is {'flat' if self.splines[0].bs == 'cc' else 'straight'} in {' and in '.join(names)}."
        found = [variance(f"sigma2{which}", unit)._replace(upper=_ROUGHEST * unit, at_ends=(flat, ""))]
        if len(names) == 1:
            return found
        ends = f"{curve} is straight in {names[0]}.", f"{curve} is straight in {names[1]}."
        grid = (1e-12, 0.1, 0.5, 0.9, 1 - 1e-12)
        return [*found, Parameter(f"phi{which}", SHARE, grid[0], grid[-1], 0.5, grid, at_ends=ends)]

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
        variances, slopes = [], []
        for sigma2, *phi in theta.reshape(len(self.curves), -1):
            shares = np.array([*phi, 1 - sum(phi)])[:, None]
            relative = 1 / (self.eigenvalues / shares).sum(0)
            by_share = sigma2 * self.eigenvalues * (relative / shares) ** 2
            variances.append(sigma2 * relative)
            slopes.append(np.vstack([relative, by_share[:-1] - by_share[-1]]))
        return SpectralPrior(self._bases, np.concatenate(variances), block_diag(*slopes))

    def idle(self, theta: Floats) -> list[int]:
        shares = range(1, len(theta), 2) if len(self.splines) > 1 else ()
        return [i for i in shares if theta[i - 1] <= self.parameters[i - 1].lower]

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        raise BigGLMMError(f"{self.name} is a smooth, and has no levels.")

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        raise BigGLMMError(f"{self.name} is a smooth, and has no levels.")
