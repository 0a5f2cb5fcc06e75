"""A start for a large field, whose every step is dear: from its sites' crude effects, by a sample of its regressions.

Each crude effect is taken as the field plus independent noise, so that a site's regression on its neighbours needs
no factor.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.covariance import Vecchia
from bigglmm.kernels import vecchia as regressions
from bigglmm.passes.passes import NormalEquations
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace

_NEGLIGIBLE = 1e-4  # of the field's variance, from which the dispersion starts at its floor
_LEAST = 1e-3  # of the crude effects' variance: where the search would otherwise switch a part off


def pilot(model: Model, space: ParameterSpace, k: int, moments: NormalEquations, v: Floats, nobs: float) -> Floats:
    """v, with better values for term k and any dispersion. moments: without effects, at a dispersion of 1."""
    from scipy.optimize import minimize

    field, at, family = model.structures[k], space.slices[k], model.family
    assert isinstance(field, Vecchia)
    weights, scaled = np.maximum(moments.gram.diagonal[model.spans[k]], 1e-100), family.has_dispersion
    crude, (sets, counts) = moments.score[model.spans[k]] / weights, field.sample()
    distances, (p, q) = field.spans(sets), np.tril_indices(sets.shape[1], -1)
    values, noise = crude[sets], 1 / weights[sets]
    within, left = moments.pearson - crude @ (crude * weights), nobs - field.size
    unit = max(float(np.average(crude**2, weights=weights)), 1e-100)

    def expanded(w: Floats) -> tuple[Floats, float]:
        """w has the logarithm of the increments' variance, so that the search need not follow a ridge."""
        theta = np.array([np.exp(w[0]) * unit / field.increments(w[1])[0], w[1], *unit * w[2 : field.latent + 1] ** 2])
        return theta, unit * w[-1] ** 2 * np.median(weights) + 1e-12 * unit if scaled else 1.0

    def deviance(w: Floats) -> float:
        theta, dispersion = expanded(w)
        sd, found = np.sqrt(theta[::2].sum() + dispersion * noise), np.zeros(sets.shape)
        regressions.krige(sets, theta[0] * field.correlations(theta, distances) / (sd[:, p] * sd[:, q]), found)
        errors, variances = values[:, 0] / sd[:, 0] - (found * values / sd)[:, 1:].sum(1), found[:, 0] + 1e-9
        total = counts @ (np.log(variances * sd[:, 0] ** 2) + errors**2 / variances)
        return float(total + (scaled and left > 0) * (left * np.log(dispersion) + within / dispersion)) / field.size

    own, roots = space.parameters[at.start + 1], field.latent - 1 + scaled
    w = np.array([np.log(0.5 * field.increments(own.start)[0]), own.start, *[0.3] * roots])
    bounds = [(-40, 10), (own.grid[0] - 1, own.grid[-1]), *[(0, 100)] * roots]
    with np.errstate(all="ignore"):
        best = minimize(deviance, w, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6, "maxfun": 200})
    theta, dispersion = expanded(best.x)
    if not np.isfinite(best.fun) or theta[0] < _LEAST * unit:
        return v
    if not family.link.has_units:  # the crude effects are about exp(b) - 1
        shrink = np.log1p(total := theta[::2].sum()) / total
        theta[::2], theta[1] = theta[::2] * shrink, theta[1] + np.log((1 + total) * shrink) / field.field.power
    v = v.copy()
    v[at] = theta
    v[at][2:] = np.maximum(theta[2:], _LEAST * theta[0])
    if scaled:
        gone = dispersion / np.median(weights) < _NEGLIGIBLE * theta[0] * field.increments(theta[1])[0]
        v[space.n_covariance] = space.lower[space.n_covariance] if gone and not left else np.log(dispersion)
    return v
