"""Telling convergence from a coefficient on its way to infinity.

Under separation the steps stay long while the information along them dies away, so the score in standard
errors falls to 0 just as it does at a maximum.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.terms import term_name
from bigglmm.passes.gram import Gram
from bigglmm.system.model import Model

# Shares of the information at a constant predictor: a linear predictor 9 beyond it, and one 18 beyond it.
_FADED, _GONE = 1e-4, 1e-8
_LOST = 1e12  # a variance, over that at a constant predictor, from which the information is rounding
_OUTLIER = (
    ' A far outlier in the covariate of a smooth does this too: correct it, smooth the logarithm, or use bs="cr".'
)


def _terms_along(model: Model, null: Gram, direction: Floats) -> list[str]:
    size = np.abs(direction) * np.sqrt(null.diagonal)
    positions, order = np.flatnonzero(~model.is_random), np.argsort(-size)[:20]
    terms = dict.fromkeys(model.term_at(positions[j]) for j in order if size[j] > 0.01 * size.max())
    return [term for term in terms if term != "Intercept"]


def _refusal(model: Model, null: Gram, *directions: Floats) -> BigGLMMError:
    """Names the terms of the first direction that has any."""
    terms = next(filter(None, (_terms_along(model, null, own) for own in directions)), ["Intercept"])
    design = model.design
    factors = [term for term in design.roles.formula.fixed if term_name(term) in terms]
    if {line for smooth in design.parts.smooths for line in smooth.lines} >= set(terms):
        remedy = "Remove the smooth, or those rows." + _OUTLIER
    elif len(terms) > 1 and all(design.variables.is_categorical(factor) for term in factors for factor in term):
        joined = ":".join(dict.fromkeys(factor.name for term in factors for factor in term))
        remedy = f"Merge some levels, or add the term {joined}, whose cells without events are then set aside."
    elif len(terms) == 1 and len(factors[0]) == 1 and not design.variables.is_categorical(factors[0][0]):
        remedy = f"Remove the term. If it has few values, write C({terms[0]}), and those rows are set aside."
    else:
        remedy = "Remove one of these terms, or those rows."
    return BigGLMMError(
        f"The response is separated by {examples(terms)}{' together' * (len(terms) > 1)}: some rows are predicted "
        f"perfectly as the coefficients grow without limit, so they have no estimate. {remedy}"
    )


def _least_share(model: Model, null: Gram, gram: Gram) -> tuple[float, Floats]:
    """The least share of its information at a constant predictor that any combination of the last p still has."""
    root = np.linalg.inv(np.linalg.cholesky(null.XtWX))
    values, vectors = np.linalg.eigh(root @ gram.XtWX @ root.T)
    return values[0], np.append(np.zeros(null.n_sparse), root.T @ vectors[:, 0])


def is_suspect(model: Model, null: Gram, gram: Gram) -> bool:
    return bool(model.n_dense and model.family.hints.refuses_separation and _least_share(model, null, gram)[0] < _FADED)


def is_escaping(model: Model, null: Gram, gram: Gram, x: Floats, step: Floats, distance: float) -> bool:
    """Whether a short step hides a long way to go. Refuses once there is no doubt."""
    own, scale = step[~model.is_random], np.sqrt(null.diagonal)
    if not model.family.hints.refuses_separation or distance > 0.3 or not own.any():
        return False
    if np.abs(own * scale).max() < 1e-3 * np.abs(x[~model.is_random] * scale)[np.abs(own * scale).argmax()]:
        return False
    left = (step @ gram.times(step)) / (own @ null.times(own))
    if left < _GONE and distance < 3e-5:
        raise _refusal(model, null, own, x[~model.is_random])
    return bool(left < _FADED)


def refuse_if_gone(model: Model, null: Gram, gram: Gram, covariance: Floats) -> None:
    """One long step may carry a coefficient to where its score is rounding, which then looks like a maximum."""
    if (
        model.family.hints.refuses_separation
        and model.family.is_glm
        and (covariance.diagonal() * null.XtWX.diagonal() > _LOST).any()
    ):
        share, direction = _least_share(model, null, gram)
        if share < 1 / _LOST:
            raise _refusal(model, null, direction)


def breakdown(model: Model, null: Gram, gram: Gram) -> BigGLMMError:
    """Why the system could not be solved."""
    if model.n_dense and model.family.hints.refuses_separation and np.isfinite(gram.XtWX).all():
        share, direction = _least_share(model, null, gram)
        if share < _GONE / 10:
            return _refusal(model, null, direction)
    return singular(model)


def singular(model: Model) -> BigGLMMError:
    return BigGLMMError(
        "The information on the coefficients is singular: a fixed term repeats a random one, or the response is "
        "fitted exactly. Remove a term." + _OUTLIER * bool(model.design.parts.smooths)
    )
