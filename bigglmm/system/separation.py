"""Telling convergence from a coefficient on its way to infinity.

Under separation the steps stay long while the information along them dies away, so the score in standard
errors falls to 0 just as it does at a maximum.
"""

from __future__ import annotations

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.errors import BigGLMMError, examples
from bigglmm.passes.gram import Gram
from bigglmm.system.model import Model


def _refusal(model: Model, direction: Floats, null: Gram) -> BigGLMMError:
    size = np.abs(direction) * np.sqrt(null.diagonal)
    positions, order = np.flatnonzero(~model.random), np.argsort(-size)[:20]
    terms = list(dict.fromkeys(model.term_at(positions[j]) for j in order if size[j] > 0.01 * size.max()))
    terms = [term for term in terms if term != "Intercept"] or terms
    return BigGLMMError(
        f"The response is separated by {examples(terms)}: some rows are predicted perfectly as the coefficient "
        "grows without limit, so it has no estimate. Remove or coarsen the term, or make it a factor with C()."
    )


def is_escaping(model: Model, null: Gram, gram: Gram, x: Floats, step: Floats, distance: float) -> bool:
    """Whether a short step hides a long way to go. Refuses once there is no doubt."""
    own, scale = step[~model.random], np.sqrt(null.diagonal)
    if not model.family.discrete or distance > 0.3 or not own.any():
        return False
    if np.abs(own * scale).max() < 1e-3 * np.abs(x[~model.random] * scale)[np.abs(own * scale).argmax()]:
        return False
    left = (step @ gram.times(step)) / (own @ null.times(own))
    if left < 1e-8 and distance < 3e-5:
        raise _refusal(model, own, null)
    return bool(left < 1e-4)


def breakdown(model: Model, null: Gram, gram: Gram) -> BigGLMMError:
    """Why the system could not be solved."""
    if model.p and model.family.discrete and np.isfinite(gram.corner).all():
        root = np.linalg.inv(np.linalg.cholesky(null.corner))
        values, vectors = np.linalg.eigh(root @ gram.corner @ root.T)
        if values[0] < 1e-9:
            return _refusal(model, np.append(np.zeros(null.m), root.T @ vectors[:, 0]), null)
    return BigGLMMError(
        "The information on the coefficients is singular: a fixed term repeats a random one, or the response is "
        "fitted exactly. Remove a term."
    )
