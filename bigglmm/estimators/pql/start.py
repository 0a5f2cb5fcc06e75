"""Starting values: a GLM, crude effects from its residuals, and variances from those (section 2.3)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.chunk import Chunk
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.pql.coordinator import Coordinator, Reached
from bigglmm.estimators.pql.pilot import pilot
from bigglmm.families.derivatives import pair_index
from bigglmm.families.parameters import Variance
from bigglmm.passes.layout import CodedCoefficients
from bigglmm.passes.passes import ChunkedRows, Passes, PassJob, visit
from bigglmm.passes.sample import largest_entries
from bigglmm.passes.sums import Accumulator, TableSums
from bigglmm.system.journal import Journal
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.rank_deficiency import NullModel
from bigglmm.system.system import System, solve

_PRIOR_PRECISION = 2.0  # as much information as eight binary rows at even odds


def _weights(chunk: Chunk, job: PassJob, x: CodedCoefficients, psi: Floats, level: float) -> TableSums:
    tables = Accumulator(job.scores, chunk)
    for piece, numbers, etas in visit(chunk, job, x):
        etas[0] += level
        weights = job.family.likelihood.working(piece, etas, psi).weights
        tables.add_scores(piece.codes, numbers, [weights[pair_index(0, k)] for k in range(len(etas))])
    return tables.sums


def _constant(survey: NullModel, system: System, space: ParameterSpace) -> Floats:
    """The columns' nearest fit to the level or, if they span no constant, a step of IWLS from it."""
    model, null, passes, psi = survey.model, survey.equations, survey.passes, survey.psi
    x = np.zeros(model.layout.size)
    for place in model.layout.places:
        if place.key < 0 and place.value < 0 and not place.predictor:  # the intercept itself, which needs no pass
            x[place.columns] = survey.constant_eta
            return x
    flat = survey.constant_eta * passes.scores.score(passes.run(_weights, x, psi, survey.constant_eta))
    for target in (flat,) if model.has_intercept else (null.score, flat):
        x = system.factor(space.start, null.gram).joint.solve(target[:, None])[:, 0]
        if model.has_intercept or passes.working(x, psi).is_finite:
            return x
    raise BigGLMMError(
        f"No starting point keeps every mean in range under the {model.family.link.name} link. "
        "Add an intercept, or choose another link."
    )


def rounding(survey: NullModel, dataset: Dataset) -> float:
    """The dispersion of residuals that are only rounding, in the 13th digit."""
    size = survey.constant_eta**2 if survey.model.family.link.has_units else 1
    return 1e-26 * (survey.equations.pearson + survey.equations.total_weight * size) / dataset.informative


def shrunk(reached: Reached, origin: Floats, system: System, sample: ChunkedRows, dataset: Dataset) -> Floats:
    """Return the estimate from a sample, with the coefficients of which it says little drawn back to `origin`.

    A rare level may have one or two rows in the sample, which send its coefficient towards infinity. All its rows then
    have no weight, and the next step is wild. This is the posterior mode under a normal prior by which no column moves
    the linear predictor by much more than 1. A coefficient that many rows bear on hardly changes.
    """
    model, gram = system.model, reached.point.factored.gram
    if model.family.is_linear:  # one step reaches the maximum from anywhere
        return reached.x
    precision = _PRIOR_PRECISION * largest_entries(sample, model.layout, len(dataset.means)) ** 2
    precision[model.is_random] = 0
    inner = gram.ZtWZ.copy()
    inner[gram.sparsity.starts[:-1]] += precision[: gram.n_sparse]
    with_prior = replace(gram, ZtWZ=inner, XtWX=gram.XtWX + np.diag(precision[gram.n_sparse :]))
    return reached.x + solve(system.factor(reached.point.v, with_prior).joint, precision * (origin - reached.x))


def constant_start(survey: NullModel, dataset: Dataset) -> Floats:
    """Return the coefficients that give every row about the mean response."""
    return glm(survey, dataset, 0)[0]


def glm(survey: NullModel, dataset: Dataset, iterations: int | None = None) -> tuple[Floats, Floats]:
    """The fixed part of x and the family's parameter, without the random terms and only roughly."""
    model, null, passes = survey.model, survey.equations, survey.passes
    system, space = System(model, null.gram.sparsity), ParameterSpace((), model.family, floor=rounding(survey, dataset))
    x = _constant(survey, system, space)
    v = survey.start.copy()
    if model.family.has_dispersion:
        if not null.pearson > dataset.informative * rounding(survey, dataset):
            raise BigGLMMError(f"The response {model.design.roles.formula.response!r} never varies. Check it.")
        v[0] = np.log(null.pearson / dataset.informative)
    if iterations is None:  # on few rows, the random terms' own first steps cost no more
        iterations = 8 if passes.rows.cells > 1e4 else 2
    if not iterations:
        return x, v
    journal = Journal(passes.rows.executor, quiet=True)
    reached = Coordinator(passes, system, space, Control(), dataset, null.gram).run(
        x, v, 3.0, iterations, journal, "start"
    )
    if passes.rows.cells < dataset.sums.cells:
        return shrunk(reached, x, system, passes.rows, dataset), reached.v
    return reached.working.coef if reached.converged else reached.x, reached.v


def start(
    model: Model, space: ParameterSpace, survey: NullModel, passes: Passes, dataset: Dataset
) -> tuple[Floats, Floats]:
    x, v = np.zeros(model.layout.size), space.start.copy()
    x[~model.is_random], v[space.n_covariance :] = survey.glm_estimates or glm(
        survey, dataset, None if model.structures else 0
    )
    plain = [
        k for k, random in enumerate(model.design.parts.random) if random.values == (-1,) and not random.term.sides
    ]
    if model.structures:  # the random terms will take some of the spread
        spread = [i for i in space.shapes if isinstance(space.scales[i], Variance)]
        v[spread] /= 2
    large = [
        k for k, own in enumerate(model.structures) if own.approximation is not None and own.approximation.is_large
    ]
    if large or (plain and not model.family.link.has_units):
        k = max(large or plain, key=lambda k: model.structures[k].size)
        moments, span = passes.working(x, space.unit_psi(v)), model.spans[k]
        # For Poisson counts this is the paper's (13), log(observed / expected), shrunk to keep it finite.
        ratio = moments.score[span] / (moments.gram.diagonal[span] + 1)
        b = (
            np.sign(ratio) * np.log1p(np.abs(ratio))
            if model.family.takes_trials
            else np.log1p(np.maximum(ratio, -0.95))
        )
        if large:
            v = pilot(model, space, k, moments, v, dataset.informative)
        elif (guess := model.structures[k].start_from_effects(b)) is not None:
            v[space.slices[k]] = guess
            v[space.slices[k].start] = np.clip(guess[0], 0.01, 4)
        else:
            return x, v
        if model.family.response.merge == "exposure":
            x[span] = b - b.mean() * model.structures[k].setting.centred
    return x, v
