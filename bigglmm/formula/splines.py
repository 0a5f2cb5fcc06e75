"""The splines of a smooth (Wood, 2017, chapter 5), all written in cubic B-splines, of which a row has only four."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigglmm.arrays import Bools, Floats, Ints
from bigglmm.kernels.splines import de_boor, find_intervals, local_values

_ROUNDING = 1e-12  # the share of the knots' range by which a value may pass an end and still count as within


def _for_kernel(x: Floats) -> Floats:
    """Return the numbers in the one array type that the kernels are compiled for."""
    return np.require(x, float, ("C", "W"))


def b_splines(x: Floats, knots: Floats, degree: int) -> Floats:
    """Return the B-splines of any degree at x, as (columns, rows), by de Boor (1972).

    Beyond the knots, the outer polynomials go on.
    """
    basis = np.zeros((len(knots) - degree - 1, len(x)))
    de_boor(knots, degree, _for_kernel(x), np.empty(degree + 1), basis)
    return basis


@dataclass(frozen=True, eq=False)
class Spline:
    """A cubic spline basis with its penalty.

    bs: mgcv's name for it: "cr" is natural, "cc" is cyclic, and "ps" is a P-spline. The coefficients of the first two
    are the curve's values at the knots. Those of a P-spline multiply the B-splines directly.
    """

    bs: str
    knots: Floats

    @property
    def intervals(self) -> int:
        """The number of intervals between the knots."""
        return len(self.knots) - 1

    @property
    def size(self) -> int:
        """The number of B-splines. Those from i to i + 3 are not 0 on interval i."""
        return len(self.knots) + 2

    @property
    def _extended_knots(self) -> Floats:
        """The knots, with three more at each end that are as far apart as the outermost two."""
        widths = np.diff(self.knots)
        steps = np.arange(1, 4)
        before = self.knots[0] - widths[0] * steps[::-1]
        after = self.knots[-1] + widths[-1] * steps
        return np.concatenate([before, self.knots, after])

    @cached_property
    def _polynomials(self) -> Floats:
        """The coefficients of each interval's four B-splines, as (interval, power, B-spline).

        They are polynomials in the share of the interval that x has passed, from the recurrence of Cox and de Boor.
        """
        n = self.intervals
        # Each column has the eight knots around one interval, scaled so that number 3 is at 0 and number 4 is at 1.
        nearby = self._extended_knots[np.arange(n) + np.arange(8)[:, None]]
        t = (nearby - self.knots[:-1]) / np.diff(self.knots)

        # The B-splines of one degree, each as (power, interval), are kept under the number of their first knot.
        splines = {3: np.outer([1.0, 0, 0, 0], np.ones(n))}
        for degree in range(1, 4):
            next_splines = {j: np.zeros((4, n)) for j in range(3 - degree, 4)}
            for j, spline in splines.items():
                # Multiplying by x raises each power by one. A B-spline then passes a share that rises with x to the one
                # of the next degree with the same first knot, and the rest to the one before.
                times_x = np.roll(spline, 1, axis=0)
                rising = (times_x - t[j] * spline) / (t[j + degree] - t[j])
                next_splines[j] += rising
                next_splines[j - 1] += spline - rising
            splines = next_splines
        return np.array(list(splines.values())).T

    def _table_of(self, polynomials: Floats) -> Floats:
        """Return (interval, power, B-spline) coefficients as (intervals, 18): those 16, the start and 1 / width."""
        return np.column_stack([polynomials.reshape(-1, 16), self.knots[:-1], 1 / np.diff(self.knots)])

    @cached_property
    def table(self) -> Floats:
        """A row for each interval: the 16 coefficients of its polynomials, its start, and 1 over its width."""
        return self._table_of(self._polynomials)

    def locate(self, x: Floats) -> Ints:
        """Return the interval of each x. A value beyond the knots gets the nearest one."""
        codes = np.empty(len(x), np.int32)
        find_intervals(self.knots[:-1], _for_kernel(x), codes)
        return codes

    def is_beyond(self, x: Floats) -> Bools:
        """Tell which values lie outside the knots by more than rounding."""
        slack = _ROUNDING * np.ptp(self.knots)
        return (x < self.knots[0] - slack) | (x > self.knots[-1] + slack)

    def _derivative(self, codes: Ints, x: Floats, order: int) -> Floats:
        """Return a derivative of the four B-splines of each x, as (4, rows). Each x lies in its coded interval."""
        polynomials = self._polynomials
        inverse_widths = 1 / np.diff(self.knots)
        for _ in range(order):
            # Differentiate each polynomial in the share of its interval, and divide by the width for the slope in x.
            times_power = polynomials * np.arange(4)[:, None]
            polynomials = np.roll(times_power, -1, axis=1) * inverse_widths[:, None, None]
        values = np.empty((4, len(x)))
        local_values(self._table_of(polynomials), codes, _for_kernel(x), values)
        return values

    def local(self, x: Floats, order: int = 0) -> Floats:
        """Return the four B-splines of each x, or a derivative, as (4, rows). Beyond the knots they go on straight."""
        codes = self.locate(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        values = self._derivative(codes, inside, order)
        if order or (x == inside).all():
            return values
        return values + (x - inside) * self._derivative(codes, inside, order=1)

    def dense(self, x: Floats, order: int = 0) -> Floats:
        """Return all the B-splines at x, or a derivative, as (rows, size). This is meant for a few rows."""
        matrix = np.zeros((len(x), self.size))
        columns = self.locate(x) + np.arange(4)[:, None]
        matrix[np.arange(len(x)), columns] = self.local(x, order)
        return matrix

    @property
    def line(self) -> Floats:
        """The B-splines' coefficients of f(x) = x, which are the Greville abscissae."""
        t = self._extended_knots
        return (t[1:-3] + t[2:-2] + t[3:-1]) / 3

    def _interpolation_matrix(self) -> Floats:
        """Return the matrix that takes the curve's values at the knots to the B-splines' coefficients.

        There are two more B-splines than knots, so two conditions at the ends are added. Each is scaled by a power of
        an interval's width, so that all the equations are of one size.
        """
        k = len(self.knots)
        ends = self.knots[[0, -1]]
        end_widths = np.diff(self.knots)[[0, -1]]
        right_sides = np.eye(k + 2, k)
        if self.bs == "cc":  # the two ends have the same value and the same first and second derivatives
            jumps = [np.diff(self.dense(ends, order), axis=0) * end_widths.min() ** order for order in (1, 2)]
            conditions = np.vstack(jumps)
            # The last knot is the first again, so one coefficient gives the value at both.
            right_sides[:, 0] += right_sides[:, -1]
            right_sides = right_sides[:, :-1]
        else:  # the second derivative is 0 at both ends
            conditions = self.dense(ends, order=2) * end_widths[:, None] ** 2
        equations = np.vstack([self.dense(self.knots), conditions])
        return np.linalg.solve(equations, right_sides).astype(np.float64)

    def _penalty_root(self) -> Floats:
        """Return R, where the penalty is R'R. Forming that would lose its small eigenvalues if the knots are uneven.

        A P-spline penalises second differences. The others penalise the integral of the squared second derivative,
        which is D' inv(B) D in Wood's notation.
        """
        if self.bs == "ps":
            return np.diff(np.eye(self.size), 2, axis=0)
        is_cyclic = self.bs == "cc"
        widths = np.diff(self.knots) / np.ptp(self.knots)
        n = len(widths) if is_cyclic else len(widths) + 1
        # With f the curve's values at the knots, D f is the change of slope of the broken line through them, and the
        # second derivatives there solve B f'' = D f. Each interval adds to both at its two ends.
        D = np.zeros((n, n))
        B = np.zeros((n, n))
        for i, width in enumerate(widths):
            ends = [i, (i + 1) % n]
            D[np.ix_(ends, ends)] += np.array([[-1, 1], [1, -1]]) / width
            B[np.ix_(ends, ends)] += np.array([[2, 1], [1, 2]]) * width / 6
        curved = slice(None) if is_cyclic else slice(1, -1)  # a natural spline has no curvature at its ends
        return np.linalg.solve(np.linalg.cholesky(B[curved, curved]), D[curved])

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The penalty's k eigenvectors as B-splines' coefficients, (size, k), and its eigenvalues, with the zeros last.

        They are scaled so that at unit variance the curve has a variance of 1, on average over its coefficients.
        """
        _, singular_values, right_vectors = np.linalg.svd(self._penalty_root())
        k = len(right_vectors)
        # The penalty leaves the constant free, and the straight line too unless the curve is cyclic.
        nullity = 1 if self.bs == "cc" else 2
        positive = singular_values[: k - nullity]
        eigenvalues = np.append(positive**2 * (positive**-2).sum(), np.zeros(nullity))
        eigenvectors = right_vectors.T
        if self.bs != "ps":
            eigenvectors = self._interpolation_matrix() @ eigenvectors
        return eigenvectors * np.sqrt(k), eigenvalues


def tensor(factors: Sequence[Floats]) -> Floats:
    """Return the products, row by row, of some arrays of (columns, rows). The last one's columns vary fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, product.shape[1])
    return product


def positions(splines: Sequence[Spline]) -> Ints:
    """Return where each patch's non-zero B-splines lie in the tensor product of all of them, as (4^margins, patches).

    A patch is a combination of one interval of each margin.
    """
    numbers: Ints = np.zeros((1, 1), np.int32)
    for spline in splines:
        in_margin = np.arange(4)[:, None] + np.arange(spline.intervals)
        # The axes are the earlier margins' B-splines, this one's, the earlier margins' patches, and this one's
        # intervals.
        combined = numbers[:, None, :, None] * spline.size + in_margin[:, None]
        numbers = combined.reshape(4 * len(numbers), -1).astype(np.int32)
    return numbers
