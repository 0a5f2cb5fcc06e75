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
from bigglmm.formula.splines import Spline
from bigglmm.formula.terms import Curve, SmoothTerm
from bigglmm.linalg.dense import block_diag
from bigglmm.values.labels import spell

_ROUGHEST = 1e14  # the variance falls on the smoothest components, so a curve that is all ripples needs a vast one
_MIN_SHARE = 1e-12  # of a surface's variance, for either margin
_RCOND = 1e-12  # an unpenalised function that the rows show less of than this is taken as absent
_TINY = 1e-300


def _unpenalised_of(spline: Spline) -> Floats:
    """Return the B-splines' coefficients of 1 and of x, as columns. A cycle has only the first."""
    constant = np.ones((spline.size, 1))
    return constant if spline.bs == "cc" else np.column_stack([constant, spline.line])


def _centred_spectrum(spline: Spline, sums: Floats) -> tuple[Floats, Floats]:
    """Return `Spline.spectrum` for the curves that sum to zero over the rows, given the B-splines' sums there.

    As in mgcv, the constraint is absorbed by an orthogonal matrix, on which the other margin's penalty depends. One
    eigenvalue is 0, and its vector is the centred line.
    """
    vectors, eigenvalues = spline.spectrum
    # The rows of `rotation` after the first span the combinations of eigenvectors that sum to zero.
    _, _, rotation = np.linalg.svd((sums @ vectors)[None])
    centred = rotation[1:].T
    # The SVD of the penalty's root diagonalises the penalty among those combinations.
    _, singular_values, right_vectors = np.linalg.svd(np.sqrt(eigenvalues)[:, None] * centred)
    return vectors @ centred @ right_vectors.T, np.append(singular_values[:-1] ** 2, 0)


class Smooth(Curve, Structure):
    """A smooth, whose effects are the B-splines' coefficients, curve after curve. A surface counts as one curve.

    theta holds each curve's variance, followed for a surface by the first margin's share of it. With a variance for
    each margin, 0 in both would be a kink. In the eigenvectors of the margins' penalties, a component's precision is
    the sum over the margins of eigenvalue over variance.

    Attributes:
        curves, levels: The name of each curve, and its level of `by`.
        block_of_level: For each level of `by`, which run of `length` effects is its curve. The first level of an
            ordered factor has no curve, so its run comes last, and the prior fixes it at 0.
        basis: The penalised components of one curve, (length, rank).
        eigenvalues: Each margin's penalty on those, (n_margins, rank).
    """

    term: SmoothTerm
    is_smooth = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.sums is not None
        self.splines = setting.splines
        self.labels = setting.levels
        self._sums = setting.sums

        # There is a curve for each level of `by`, but for the first level of an ordered factor.
        all_levels = spell(setting.levels[0]) if setting.levels else [""]
        n_skipped = int(self.term.by is not None and self.term.by.skips_first)
        self.levels = all_levels[n_skipped:]
        self.block_of_level = np.roll(np.arange(len(all_levels)), n_skipped)
        self.curves = [f"{self.name}[{level}]" for level in self.levels] if setting.levels else [self.name]
        if n_skipped:
            self.notes.append(DifferenceCurves(self.name, all_levels[0]))

        # A component is a product of one eigenvector of each margin. Those that no margin penalises are dropped.
        vectors, values = zip(*self._spectra(), strict=True)
        eigenvalues = np.array([grid.ravel() for grid in np.meshgrid(*values, indexing="ij")])
        is_penalised = eigenvalues.any(0)
        self.eigenvalues = eigenvalues[:, is_penalised]
        self.basis = self._orthogonalised(reduce(np.kron, vectors)[:, is_penalised])
        self.length, self.rank = self.basis.shape
        self._bases = np.pad(block_diag(*[self.basis] * len(self.curves)), [(0, n_skipped * self.length), (0, 0)])
        self.size = len(self._bases)
        self.index = self.blocks = np.zeros(self.size, np.int64)

        self.parameters = []
        for curve, level in zip(self.curves, self.levels, strict=True):
            self.parameters += self._parameters_of(curve, f"[{level}]" if setting.levels else "")

    @property
    def _is_surface(self) -> bool:
        return len(self.splines) > 1

    def _spectra(self) -> list[tuple[Floats, Floats]]:
        """Return the eigenvectors and the eigenvalues of each margin's penalty."""
        if not self.term.is_pure_interaction:
            return [spline.spectrum for spline in self.splines]
        first, second = self.splines
        # A row's B-splines of one margin add up to 1, so summing over those leaves the sums of the other's.
        sums = self._sums[:, 0].reshape(first.size, second.size)
        return [_centred_spectrum(first, sums.sum(1)), _centred_spectrum(second, sums.sum(0))]

    def _parameters_of(self, curve: str, suffix: str) -> list[Parameter]:
        """Return the parameters of one curve, whose names end in the suffix."""
        unit = self.setting.unit / self.setting.scales[0] ** 2
        covariates = [margin.arguments[0].text for margin in self.term.margins]
        shape = "flat" if self.splines[0].bs == "cc" else "straight"
        at_zero = f"{curve} is {shape} in {' and in '.join(covariates)}."
        sigma2 = variance(f"sigma2{suffix}", unit)._replace(upper=_ROUGHEST * unit, at_ends=(at_zero, ""))
        if not self._is_surface:
            return [sigma2]
        phi = Parameter(
            f"phi{suffix}",
            SHARE,
            lower=_MIN_SHARE,
            upper=1 - _MIN_SHARE,
            start=0.5,
            grid=(_MIN_SHARE, 0.1, 0.5, 0.9, 1 - _MIN_SHARE),
            at_ends=(f"{curve} is straight in {covariates[0]}.", f"{curve} is straight in {covariates[1]}."),
        )
        return [sigma2, phi]

    @property
    def _unpenalised(self) -> Floats:
        """The B-splines' coefficients of what has no penalty, as columns: 1 and x, or on a surface 1, z, x and xz."""
        margins = [_unpenalised_of(spline) for spline in self.splines]
        return np.asarray(np.kron(*margins), float) if self._is_surface else margins[0]

    @property
    def lines(self) -> Floats:
        """The B-splines' coefficients of the term's centred lines, and last of a constant, as columns."""
        unpenalised = self._unpenalised
        if self.term.is_pure_interaction:
            return unpenalised[:, [3, 0]]  # xz, which is not centred
        sums = self._sums.sum(0)  # the B-splines add up to 1, so these are the functions' sums over the rows
        centred = unpenalised[:, 1:] - sums[1:] / sums[0]
        if self._is_surface:
            centred = centred[:, [1, 0, 2]]  # x, z, xz
        return np.column_stack([centred, unpenalised[:, 0]])

    def _orthogonalised(self, basis: Floats) -> Floats:
        """Return a basis made orthogonal, over the rows, to what has no penalty.

        So a curve sums to zero, and its lines are those of least squares. A pure interaction has only xz.
        """
        scale = np.sqrt(np.abs(self._sums * self._unpenalised).sum(0) + _TINY)
        included = slice(-1, None) if self.term.is_pure_interaction else slice(None)
        unpenalised = (self._unpenalised / scale)[:, included]
        sums = (self._sums / scale)[:, included]
        coefficients, *_ = np.linalg.lstsq(sums.T @ unpenalised, sums.T @ basis, _RCOND)
        return basis - unpenalised @ coefficients

    def prior(self, theta: Floats) -> SpectralPrior:
        """Return the prior in which a component has the variance sigma2 / sum(eigenvalue / share) over the margins."""
        variances = []
        slopes = []
        for sigma2, *phi in theta.reshape(len(self.curves), -1):
            shares = np.array([*phi, 1 - sum(phi)])[:, None]
            relative_variances = 1 / (self.eigenvalues / shares).sum(0)
            # The variances' derivatives in each margin's share, and then in phi, which takes from the last share.
            in_shares = sigma2 * self.eigenvalues * (relative_variances / shares) ** 2
            in_phi = in_shares[:-1] - in_shares[-1]
            variances.append(sigma2 * relative_variances)
            slopes.append(np.vstack([relative_variances, in_phi]))
        return SpectralPrior(self._bases, np.concatenate(variances), block_diag(*slopes))

    def idle(self, theta: Floats) -> list[int]:
        """Return the position of phi for each surface whose variance is 0."""
        if not self._is_surface:
            return []
        return [i + 1 for i in range(0, len(theta), 2) if theta[i] <= self.parameters[i].lower]

    def locate(self, levels: tuple[Array, ...]) -> Ints:
        raise BigGLMMError(f"{self.name} is a smooth, and has no levels.")

    def extend(self, theta: Floats, levels: tuple[Array, ...]) -> Extension:
        raise BigGLMMError(f"{self.name} is a smooth, and has no levels.")
