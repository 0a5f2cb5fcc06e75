"""Starting values: a GLM, crude effects from its residuals, and variances from those (Guha and Ryan, section 2.3)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.scan import Dataset
from bigglmm.estimators.constant_fit import constant_fit, rounding_dispersion
from bigglmm.estimators.pql.loop import PQLLoop
from bigglmm.estimators.pql.state import FixedPoint
from bigglmm.estimators.pql.stopping import Goal
from bigglmm.estimators.start import Start
from bigglmm.families.parameters import Variance
from bigglmm.passes.normal_equations import NormalEquations
from bigglmm.passes.passes import ChunkedRows, Passes
from bigglmm.passes.sample import largest_entries
from bigglmm.system.blocks import solve
from bigglmm.system.journal import Journal
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.problem import Problem
from bigglmm.system.rank_deficiency import NullModel
from bigglmm.system.system import System

_PRIOR_PRECISION = 2.0  # as much information as eight binary rows at even odds
_GLM_TOL = 3.0  # standard errors
_FEW_CELLS = 10**4  # on which the first steps with the random terms cost no more than a GLM's
_FIRST_VARIANCES = (0.01, 4)  # the range to which a variance from crude effects is limited


def shrunk(fit: FixedPoint, origin: Floats, system: System, sample: ChunkedRows, dataset: Dataset) -> Floats:
    """Return the estimate from a sample, with the coefficients of which it says little drawn back to `origin`.

    A rare level may have one or two rows in the sample, which send its coefficient towards infinity. All its rows then
    have no weight, and the next step is wild. This is the posterior mode under a normal prior by which no column moves
    the linear predictor by much more than 1. A coefficient that many rows bear on hardly changes.
    """
    model, point = system.model, fit.last.point
    if model.family.is_linear:  # one step reaches the maximum from anywhere
        return fit.coef
    precision = _PRIOR_PRECISION * largest_entries(sample, model.layout, len(dataset.means)) ** 2
    precision[model.is_random] = 0
    gram = point.factored.gram
    ZtWZ = gram.ZtWZ.copy()
    ZtWZ[gram.sparsity.starts[:-1]] += precision[: gram.n_sparse]
    with_prior = replace(gram, ZtWZ=ZtWZ, XtWX=gram.XtWX + np.diag(precision[gram.n_sparse :]))
    return fit.coef + solve(system.factor(point.theta, with_prior).joint, precision * (origin - fit.coef))


def rough_glm(null_model: NullModel, dataset: Dataset) -> tuple[Floats, Floats]:
    """Return the fixed coefficients and the family's parameters from a few iterations without the random terms."""
    model, passes, gram = null_model.model, null_model.passes, null_model.equations.gram
    start = Start(*constant_fit(null_model, dataset))
    system = System(model, gram.sparsity)
    space = ParameterSpace((), model.family, floor=rounding_dispersion(null_model, dataset))
    goal = Goal(_GLM_TOL, max_iter=8 if passes.rows.cells > _FEW_CELLS else 2, is_start=True, is_crude=True)
    loop = PQLLoop(passes, system, space, Control(), dataset, gram)
    fit = loop.run(start, goal, Journal(passes.rows.executor, quiet=True), "start")
    if passes.rows.cells < dataset.sums.cells:
        return shrunk(fit, start.coef, system, passes.rows, dataset), fit.theta
    # At the point of the last pass, which then need not be taken again.
    return fit.last.working.coef if fit.converged else fit.coef, fit.theta


def _crude_effects(model: Model, k: int, equations: NormalEquations) -> Floats:
    """Return term k's effects from the residuals of a GLM.

    For Poisson counts this is the paper's (13), log(observed / expected), shrunk to keep it finite.
    """
    span = model.spans[k]
    # For Poisson counts this is (observed - expected) / (expected + 1).
    ratio = equations.score[span] / (equations.gram.diagonal[span] + 1)
    if model.family.takes_trials:
        return np.sign(ratio) * np.log1p(np.abs(ratio))
    return np.log1p(np.maximum(ratio, -0.95))


def _with_field_fitted(problem: Problem, k: int, equations: NormalEquations, theta: Floats) -> Floats:
    """Return theta with better values for large field k and any dispersion, found without a factor.

    Each site's crude effect is taken as the field plus independent noise. `equations` are those without effects, at a
    dispersion of 1.
    """
    model, space = problem.model, problem.space
    field = model.structures[k].approximation
    assert field is not None
    weights = np.maximum(equations.gram.diagonal[model.spans[k]], 1e-100)
    crude = equations.score[model.spans[k]] / weights
    within_df = problem.dataset.informative - field.size
    # With a dispersion, this becomes the sum of squares within the sites and its degrees of freedom.
    within = None
    if model.family.has_dispersion:
        within = equations.pearson - float(crude @ (crude * weights)), within_df
    fit = field.fit_noisy_effects(crude, weights, within=within, exponentiated=not model.family.link.has_units)
    if fit is None:
        return theta
    theta = theta.copy()
    theta[space.slices[k]] = fit.theta
    if within is not None:
        has_no_noise = fit.noise_is_negligible and not within_df
        theta[space.n_covariance] = space.lower[space.n_covariance] if has_no_noise else np.log(fit.dispersion)
    return theta


def _with_largest_term_started(problem: Problem, passes: Passes, coef: Floats, theta: Floats) -> Start:
    """Start one term from its crude effects: the largest of the large fields, or else of the random intercepts.

    It may change `coef` and `theta` in place. The effects themselves are set only for a family whose rows merge by
    their exposure, as Poisson counts do.
    """
    model, space = problem.model, problem.space
    structures = model.structures
    # A covariate numbered -1 is the intercept, and only an interaction has sides.
    intercepts = [k for k, part in enumerate(model.design.parts.random) if part.values == (-1,) and not part.term.sides]
    approximations = {k: structures[k].approximation for k in intercepts}
    large_fields = [k for k, field in approximations.items() if field and field.is_large]
    if not large_fields and (not intercepts or model.family.link.has_units):
        return Start(coef, theta)
    k = max(large_fields or intercepts, key=lambda k: structures[k].size)
    equations = passes.working(coef, space.unit_psi(theta))
    b = _crude_effects(model, k, equations)
    if large_fields:
        theta = _with_field_fitted(problem, k, equations, theta)
    else:
        guess = structures[k].start_from_effects(b)
        if guess is None:
            return Start(coef, theta)
        theta[space.slices[k]] = guess
        theta[space.slices[k].start] = np.clip(guess[0], *_FIRST_VARIANCES)
    if model.family.response.merge == "exposure":
        coef[model.spans[k]] = b - b.mean() if structures[k].setting.centred else b
    return Start(coef, theta)


def first_start(problem: Problem, null_model: NullModel, passes: Passes) -> Start:
    """Return a start from the GLM on the null model's rows, and from the crude effects over `passes`."""
    model, space, dataset = problem.model, problem.space, problem.dataset
    glm = null_model.glm_estimates
    if glm is None:
        glm = rough_glm(null_model, dataset) if model.structures else constant_fit(null_model, dataset)
    coef = np.zeros(model.layout.size)
    theta = space.start.copy()
    coef[~model.is_random], theta[space.n_covariance :] = glm
    if model.structures:  # the random terms will take some of the overdispersion
        theta[[i for i in space.shapes if isinstance(space.scales[i], Variance)]] /= 2
    start = _with_largest_term_started(problem, passes, coef, theta)
    return Start(start.coef, space.started(start.theta, problem.control.start))
