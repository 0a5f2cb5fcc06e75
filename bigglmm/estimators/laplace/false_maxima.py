"""Where the Laplace approximation of a field rises though the likelihood does not.

A site with a rare event or none says only that its effect is not high. With a vast variance its posterior is half a
normal, which the approximation takes for a whole one. So it has a false maximum there, with no range, far above any
true maximum.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.estimators.laplace.likelihood import LaplacePoint
from bigglmm.system.model import Model

# The median variance of a site's effect given the data. At the first, its odds are unknown to 20,000 times. The second
# is for a link that does not bound the mean, which is then 150 times its mode.
_VAGUE_ODDS = 25.0
_VAGUE_RATE = 10.0


class FalseMaximumError(Exception):
    """A search is on its way up the false maximum of the term with this number."""

    def __init__(self, term: int) -> None:
        self.term = term


def fields_at_risk(model: Model) -> list[int]:
    """Return the numbers of the terms that may have a false maximum."""
    if not model.family.has_zeros or model.family.link.has_units:
        return []
    return [k for k, structure in enumerate(model.terms) if structure.term.has_field]


def is_vague(model: Model, variances: Floats) -> bool:
    """Tell whether sites with these variances are as vague as at a false maximum."""
    return bool(np.median(variances) > (_VAGUE_RATE if model.family.link.is_exponential else _VAGUE_ODDS))


def watch_for_false_maximum(point: LaplacePoint, is_fixed: Bools) -> None:
    """Raise FalseMaximumError if a field's variance, and that of its sites given the data, are both vast at a point.

    `is_fixed` flags the parameters that the user has fixed. A term whose variances are all fixed is not checked.
    """
    factored, model = point.factored, point.factored.model
    for k in fields_at_risk(model):
        in_theta = factored.priors.slices[k]
        stop = in_theta.start + 1 if model.structures[k].sides else in_theta.stop  # an interaction has no nugget
        variances = slice(in_theta.start, stop, 2)  # the field's and any nugget's, with the range between them
        squared_scale = model.structures[k].setting.scales[0] ** 2  # of what a slope multiplies
        if is_fixed[variances].all() or not is_vague(model, squared_scale * point.theta[variances].sum()):
            continue
        # The entries at `starts` are the diagonal of the effects' covariance given the data.
        if is_vague(model, squared_scale * factored.random.entries()[factored.gram.sparsity.starts[model.spans[k]]]):
            raise FalseMaximumError(k)
