"""Checks of the arguments that several of a fit's methods share."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from statistics import NormalDist

import numpy as np

from bigglmm.errors import BigGLMMError


def check_alpha(alpha: object) -> float:
    """Return the share of the truths that intervals may miss, if it is a number between 0 and 1."""
    if isinstance(alpha, bool) or not isinstance(alpha, int | float | np.floating) or not 0 < alpha < 1:
        raise BigGLMMError(f"alpha must lie between 0 and 1, as 0.05 for 95% intervals, not {alpha!r}.")
    return float(alpha)


def normal_quantile(alpha: object) -> float:
    """Check alpha, and return the value that a standard normal exceeds in size with that probability."""
    return -NormalDist().inv_cdf(check_alpha(alpha) / 2)


def check_total_and_ahead(total: object, ahead: object) -> None:
    """Refuse values that the arguments `total` and `ahead` of a term's effects cannot have."""
    if total not in (True, False):
        raise BigGLMMError(f"total must be True or False, not {total!r}.")
    if isinstance(ahead, bool) or not isinstance(ahead, Integral) or ahead < 0:
        raise BigGLMMError(f"ahead must be a whole number of steps, at least 0, not {ahead!r}.")


def check_keep(keep: object) -> list[str]:
    """Return the columns that `keep` names, one or several."""
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if not all(isinstance(name, str) for name in names):
        raise BigGLMMError(f"keep must be a list of the names of columns, not {keep!r}.")
    return list(map(str, names))
