"""A start for a large field, whose every step is dear: from its sites' crude effects, by a sample of its regressions.

Each crude effect is taken as the field plus independent noise, so that a site's regression on its neighbours needs
no factor.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace


def pilot(model: Model, space: ParameterSpace, k: int, moments: NormalEquations, v: Floats, nobs: float) -> Floats:
    """v, with better values for term k and any dispersion. moments: without effects, at a dispersion of 1."""
    field = model.structures[k].approximation
    assert field is not None
    weights = np.maximum(moments.gram.diagonal[model.spans[k]], 1e-100)
    crude = moments.score[model.spans[k]] / weights
    within_df = nobs - field.size
    within = None
    if model.family.has_dispersion:
        within = moments.pearson - float(crude @ (crude * weights)), within_df
    fit = field.fit_noisy_effects(crude, weights, within=within, exponentiated=not model.family.link.has_units)
    if fit is None:
        return v
    v = v.copy()
    v[space.slices[k]] = fit.theta
    if within is not None:
        has_no_noise = fit.noise_is_negligible and not within_df
        v[space.n_covariance] = space.lower[space.n_covariance] if has_no_noise else np.log(fit.dispersion)
    return v
