"""Telling convergence from a coefficient on its way to infinity.

Under separation the steps stay long while the information along them dies away, so the score in standard errors falls
to 0 just as it does at a maximum. Throughout, `null` is the Gram matrix of the fixed columns at a constant predictor,
and `gram` is the model's at the present estimates.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.formula.terms import term_name
from bigglmm.passes.gram import Gram
from bigglmm.system.model import Model

# Shares of the information at a constant predictor, which are left where the linear predictor is 9 and 18 beyond it.
_FADED = 1e-4
_GONE = 1e-8
_LOST = 1e12  # a variance, over that at a constant predictor, from which the information is rounding
# Lengths of a step in standard errors: one that may hide a long way, and one that would pass for convergence.
_SHORT_STEP = 0.3
_FINAL_STEP = 3e-5
_MIN_MOVE = 1e-3  # of a coefficient; one that moves by a smaller share has converged
_MAX_COLUMNS = 20  # whose terms are named
_MIN_PART = 0.01  # of the largest column's part in a direction, below which a column is not named
_OUTLIER = (
    ' A far outlier in the covariate of a smooth does this too: correct it, smooth the logarithm, or use bs="cr".'
)


def _terms_along(model: Model, null: Gram, direction: Floats) -> list[str]:
    """Return the terms, but for the intercept, that have a part in a direction of the coefficients, largest first."""
    size = np.abs(direction) * np.sqrt(null.diagonal)
    positions = np.flatnonzero(~model.is_random)
    largest = [j for j in np.argsort(-size)[:_MAX_COLUMNS] if size[j] > _MIN_PART * size.max()]
    terms = dict.fromkeys(model.term_at(positions[j]) for j in largest)
    return [term for term in terms if term != "Intercept"]


def _remedy(model: Model, names: list[str]) -> str:
    """Return what the user can do about the terms that separate the response."""
    design = model.design
    is_categorical = design.variables.is_categorical
    terms = [term for term in design.roles.formula.fixed if term_name(term) in names]
    if {line for smooth in design.parts.smooths for line in smooth.lines} >= set(names):
        return "Remove the smooth, or those rows." + _OUTLIER
    if len(names) > 1 and all(is_categorical(factor) for term in terms for factor in term):
        joined = ":".join(dict.fromkeys(factor.name for term in terms for factor in term))
        return f"Merge some levels, or add the term {joined}, whose cells without events are then set aside."
    if len(names) == 1 and len(terms[0]) == 1 and not is_categorical(terms[0][0]):
        return f"Remove the term. If it has few values, write C({names[0]}), and those rows are set aside."
    return "Remove one of these terms, or those rows."


def _refusal(model: Model, null: Gram, *directions: Floats) -> BigGLMMError:
    """Return the error that names the terms of the first direction that has any."""
    names = next(filter(None, (_terms_along(model, null, direction) for direction in directions)), ["Intercept"])
    together = " together" if len(names) > 1 else ""
    return BigGLMMError(
        f"The response is separated by {examples(names)}{together}: some rows are predicted "
        f"perfectly as the coefficients grow without limit, so they have no estimate. {_remedy(model, names)}"
    )


def _least_share(null: Gram, gram: Gram) -> tuple[float, Floats]:
    """Return the least share of its information in `null` that a combination of the dense coefficients has in `gram`.

    The second result is that combination, over the wide and then the dense coefficients.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(null.XtWX))
    values, vectors = np.linalg.eigh(whitening @ gram.XtWX @ whitening.T)
    return values[0], np.append(np.zeros(null.n_sparse), whitening.T @ vectors[:, 0])


def is_suspect(model: Model, null: Gram, gram: Gram) -> bool:
    """Tell whether the information on some combination of the coefficients has faded."""
    return bool(model.n_dense and model.family.hints.refuses_separation and _least_share(null, gram)[0] < _FADED)


def is_escaping(model: Model, null: Gram, gram: Gram, coef: Floats, step: Floats, distance: float) -> bool:
    """Tell whether the coefficients may be on their way to infinity, though `step` is short in standard errors.

    `distance` is that length. It raises the error of separation once the step would pass for convergence and the
    information along it is gone.
    """
    beta_step = step[~model.is_random]
    if not model.family.hints.refuses_separation or distance > _SHORT_STEP or not beta_step.any():
        return False
    beta = coef[~model.is_random]
    scale = np.sqrt(null.diagonal)
    moves = np.abs(beta_step * scale)
    if moves.max() < _MIN_MOVE * np.abs(beta * scale)[moves.argmax()]:
        return False
    # The information along the step, as a share of that at a constant predictor.
    share = (step @ gram.times(step)) / (beta_step @ null.times(beta_step))
    if share < _GONE and distance < _FINAL_STEP:
        raise _refusal(model, null, beta_step, beta)
    return bool(share < _FADED)


def refuse_if_gone(model: Model, null: Gram, gram: Gram, covariance: Floats) -> None:
    """Refuse a coefficient that one long step took to where its score is rounding, which looks like a maximum."""
    if not (model.family.hints.refuses_separation and model.family.is_glm):
        return
    if (covariance.diagonal() * null.XtWX.diagonal() > _LOST).any():
        share, direction = _least_share(null, gram)
        if share < 1 / _LOST:
            raise _refusal(model, null, direction)


def breakdown(model: Model, null: Gram, gram: Gram) -> BigGLMMError:
    """Return the error that says why the system could not be solved."""
    if model.n_dense and model.family.hints.refuses_separation and np.isfinite(gram.XtWX).all():
        share, direction = _least_share(null, gram)
        if share < _GONE / 10:
            return _refusal(model, null, direction)
    return singular(model)


def singular(model: Model) -> BigGLMMError:
    """Return the error for a singular system whose cause is not separation."""
    of_smooths = _OUTLIER if model.design.parts.smooths else ""
    return BigGLMMError(
        "The information on the coefficients is singular: a fixed term repeats a random one, or the response is "
        f"fitted exactly. Remove a term.{of_smooths}"
    )
