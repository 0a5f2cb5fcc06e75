"""Where the Laplace approximation of a field rises though the likelihood does not.

A site with a rare event or none says only that its effect is not high. With a vast variance its posterior is half a
normal, which the approximation takes for a whole one. So it has a peak there, with no range, far above any true one.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Bools, Floats
from bigglmm.estimators.laplace.likelihood import LaplacePoint
from bigglmm.system.model import Model

# The median variance of a site's effect given the data. Its odds are then unknown to 20,000 times; and where the link
# does not bound the mean, that is 150 times its mode.
_VAGUE, _VAGUE_RATE = 25.0, 10.0


class FalsePeak(Exception):
    """A search is on its way up one. term: its number."""

    def __init__(self, term: int) -> None:
        self.term = term


def fields_at_risk(model: Model) -> list[int]:
    risky = model.family.has_zeros and not model.family.link.has_units
    return [k for k, own in enumerate(model.terms) if risky and own.term.is_geostatistical]


def is_vague(model: Model, variances: Floats) -> bool:
    return bool(np.median(variances) > (_VAGUE_RATE if model.family.link.is_exponential else _VAGUE))


def check(point: LaplacePoint, held: Bools) -> None:
    """held: which of v the user has fixed. A term whose variances all are stays where it was put."""
    factored = point.factored
    for k in fields_at_risk(factored.model):
        at, span = factored.priors.slices[k], factored.model.spans[k]
        large = is_vague(factored.model, point.v[at][::2].sum()) and not held[at][::2].all()
        if large and is_vague(factored.model, factored.random.entries()[factored.gram.sparsity.starts[span]]):
            raise FalsePeak(k)
