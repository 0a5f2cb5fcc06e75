"""The size n of each row, which its distribution needs: its binomial trials, or else its variance weight."""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.design import response
from bigglmm.families.response import Observed, is_fractional
from bigglmm.formula.nodes import columns_of
from bigglmm.io.rows.batches import Batch
from bigglmm.system.model import Model


def size_columns(model: Model) -> list[str]:
    """Return the columns that the sizes are read from."""
    roles = model.design.roles
    if model.family.takes_trials and roles.trials_node is not None:
        return columns_of(roles.trials_node)
    return columns_of(roles.var_node)


def _stated_sizes(batch: Batch, model: Model) -> Floats:
    """Return each row's trials if the family takes any, and otherwise its variance weight. Without those it is 1."""
    roles = model.design.roles
    n = response.nonnegative_values(batch, roles.trials_node if model.family.takes_trials else roles.var_node)
    return np.ones(batch.n) if n is None else n


def is_share(model: Model) -> bool:
    """Return whether the response is a binomial share, which has its trials as its weight."""
    roles = model.design.roles
    return model.family.takes_trials and roles.trials_node is None and roles.var_weights is not None


def new_response_sizes(batch: Batch, model: Model) -> Floats:
    """Return the n of a new response at each row.

    A binomial share has its weight as its trials, or one trial if that weight is 0 or no whole number.
    """
    if not is_share(model):
        return _stated_sizes(batch, model)
    weights = response.nonnegative_values(batch, model.design.roles.var_node)
    assert weights is not None
    return np.where(is_fractional(weights) | (weights == 0), 1, weights)


def response_and_size(batch: Batch, observed: Observed, model: Model) -> tuple[Floats, Floats]:
    """Return the observed responses on the scale that the family draws them on, and their n."""
    n = _stated_sizes(batch, model)
    if model.family.takes_trials and observed.var is not None:
        return observed.y * observed.var, n * observed.var
    return observed.y, n
