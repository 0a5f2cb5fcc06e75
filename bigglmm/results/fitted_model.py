"""A solution together with where its rows came from."""

from __future__ import annotations

from typing import NamedTuple

from bigglmm.fitting.reopening import Origin
from bigglmm.system.solution import Solution


class FittedModel(NamedTuple):
    """What a `Fit` holds: the estimates, and the rows and settings with which the model can be fitted again."""

    solution: Solution
    origin: Origin
