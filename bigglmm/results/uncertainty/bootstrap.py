"""The parametric bootstrap: new effects and responses at the estimates, each fitted by the same method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.chunk import Chunk, ResponseColumns, Segment
from bigglmm.design.columns import Packed
from bigglmm.design.reservoir import Reservoir
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import (
    AUTO,
)
from bigglmm.families.base import Family
from bigglmm.families.parameters import REAL, Scale
from bigglmm.families.response import Observed
from bigglmm.findings import Finding
from bigglmm.findings.analysis import ReplicatesFailed
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.fitting.solving import solve
from bigglmm.passes.passes import ChunkedRows, further_predictors, walk
from bigglmm.runtime import open_executor
from bigglmm.runtime.memory_budget import available_bytes
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.model import Model
from bigglmm.system.problem import Problem
from bigglmm.system.rank_deficiency import NullModel
from bigglmm.system.solution import Solution, coef_in_layout

if TYPE_CHECKING:
    import pandas as pd

_MOST_LOST = 0.1  # of the replicates; those that cannot be fitted are the extreme ones


@dataclass(frozen=True, eq=False)
class _World:
    """truth: the model as it was reported. model: as it is fitted. dataset: without its chunks."""

    truth: Model
    model: Model
    x: Floats
    v: Floats
    method: Method
    control: Control
    dataset: Dataset
    chunks: list[Chunk]
    floor: float


def _needs_rows(family: Family) -> bool:
    """Poisson and binomial cells can be drawn whole."""
    return bool(family.parameters or family.further_predictors)


def _simulate(world: _World, x: Floats, psi: Floats, rng: np.random.Generator) -> tuple[list[Chunk], Floats]:
    family, layout, segments, constants = world.model.family, world.model.layout, [], np.zeros(())
    coefficients = layout.coefficients(x)
    for chunk in world.chunks:
        for piece, numbers, eta in walk(chunk, layout.view, coefficients, plain=True):
            w, extra = piece.weight, []
            distribution = family.distribution(further_predictors(family, piece, numbers, coefficients))
            total = y = distribution.draw(rng, family.link.inverse(eta), w, psi)
            if not family.takes_trials:
                total = y * w
            if _needs_rows(family):
                rows = family.response.prepare(Observed(y, w) if family.takes_trials else Observed(y, var=w))
                constants, extra = constants + rows.constants, list(rows.extra)
            response = ResponseColumns(
                total=Packed(total.copy()),
                weight=Packed(w.copy()),
                offset=None if piece.offset is None else Packed(piece.offset.copy()),
                count=None if piece.count is None else Packed(piece.count.copy()),
                extra=tuple(Packed(column.copy()) for column in extra),
            )
            codes, values = ([Packed(row.copy()) for row in part] for part in (piece.codes, piece.values))
            segments.append(Segment(len(eta), codes, values, response))
    return [Chunk(segments)], constants if _needs_rows(family) else world.dataset.constants


def estimates(solution: Solution) -> Floats:
    return np.append(solution.params, [row["estimate"] for row in solution.variance])


def _replicate(seed: list[int], world: _World) -> Floats | None:
    rng, x, model = np.random.default_rng(seed), world.x.copy(), world.model
    with open_executor(False, threads=1) as executor:
        exact = world.method.has_likelihood
        empty = Problem(model, world.dataset, None, world.control, exact, seed[1], floor=world.floor)  # type: ignore[arg-type]
        for structure, span, at in zip(world.truth.terms, model.spans, empty.space.slices, strict=False):
            x[span] = structure.prior(world.v[at]).draw(rng)  # the smooths stay at their estimates
        try:
            chunks, constants = _simulate(world, x, empty.space.psi(world.v), rng)
            rows, fixed = (
                ChunkedRows(executor.keep(chunks), executor, chunks[0].n),
                replace(model, structures=(), reml=False),
            )
            passes = rows.passes(model.family, fixed.layout)
            null = passes.working(x[~model.is_random], empty.space.unit_psi(world.v))
            survey = NullModel(fixed, passes, 0.0, null, world.v[empty.space.n_covariance :], [])
            journal = Journal(executor, quiet=True)
            guess = x, np.clip(world.v, empty.space.lower, empty.space.upper)
            problem = replace(empty, dataset=replace(world.dataset, constants=constants), rows=rows, null_model=survey)
            solution = solve(problem, world.method, "auto", journal, guess)
        except (BigGLMMError, ValueError):  # separation, or a mean out of range
            return None
    return estimates(solution) if solution.converged else None


def _chunk(chunk: Chunk) -> Chunk:
    return chunk


def _corrected(estimate: float, draws: Floats, scale: Scale, alpha: float) -> list[float]:
    """Twice the estimate less the mean, and Efron's bias-corrected percentile interval."""
    with np.errstate(all="ignore"):
        if not np.isfinite(there := scale.coordinate(draws)).any():
            return [estimate, np.nan, estimate, np.nan, np.nan, np.nan]
        ends = scale.coordinate(np.array(scale.ends))
        corrected = float(scale.value(np.clip(2 * scale.coordinate(np.array(estimate)) - there.mean(), *ends)))
        normal, n = NormalDist(), len(draws)
        shift = 2 * normal.inv_cdf(((draws < estimate).sum() + (draws == estimate).sum() / 2 + 0.5) / (n + 1))
        shares = [normal.cdf(shift + normal.inv_cdf(share)) for share in (alpha / 2, 1 - alpha / 2)]
        return [
            estimate,
            estimate - corrected,
            corrected,
            draws.std(ddof=1),
            *np.quantile(draws, shares, method="nearest"),
        ]


def bootstrap(
    solution: Solution, origin: Origin, replicates: int, alpha: float, seed: int | None
) -> tuple[pd.DataFrame, list[Finding]]:
    import pandas as pd

    family, roles = solution.model.family, solution.model.design.roles
    if isinstance(replicates, bool) or not isinstance(replicates, Integral) or replicates < 2:
        raise BigGLMMError(f"replicates must be a whole number of at least 2, not {replicates!r}.")
    weighted = roles.freq_weights or (roles.var_weights and family.discrete)
    if not family.has_likelihood or (_needs_rows(family) and weighted):
        raise BigGLMMError(
            f"The bootstrap draws new responses, which this {family.name} model does not define. Use rows without "
            "weights, of a family with a likelihood."
        )
    if solution.residuals.understatement is not None and solution.choice is None:
        raise BigGLMMError(
            f"The response has heavier tails than the {family.name} family, so responses drawn at this fit's "
            "dispersion would give too narrow intervals. Leave method out of the fit, which then takes Pearson's."
        )
    control = replace(origin.control, tol=1e-4, collapse=False if _needs_rows(family) else origin.control.collapse)
    assert origin.source is not None
    with origin.executor() as executor:
        problem = reopen(solution, origin.source, control, executor, seed)
        if 200 * problem.dataset.sums.cells > available_bytes(executor.memory_limit):
            raise BigGLMMError(
                f"Each replicate must hold its {problem.dataset.sums.cells:,} cells in memory. Raise memory_limit."
            )
        dataset, x = (
            replace(problem.dataset, chunks=None, reservoir=Reservoir()),
            coef_in_layout(solution, problem.model),
        )
        world = _World(
            solution.model,
            problem.model,
            x,
            solution.theta,
            AUTO if solution.is_adapted else solution.method,
            control,
            dataset,
            problem.rows.chunks.map(_chunk),
            problem.floor,
        )
        found = executor.map(
            _replicate, [[problem.seed, j] for j in range(int(replicates))], executor.share(world), label="Bootstrap"
        )
    draws = np.array([values for values in found if values is not None])
    if len(draws) < max(2, (1 - _MOST_LOST) * len(found)):
        raise BigGLMMError(
            f"{len(found) - len(draws)} of the {len(found)} replicates could not be fitted, as their responses are "
            "separated or do not converge. The rest would understate the spread. Use profile, or simplify the model."
        )
    scales = [REAL] * len(solution.names) + solution.space.scales
    rows = [_corrected(*each, alpha) for each in zip(estimates(solution), draws.T, scales, strict=True)]
    for k in solution.model.smooths:  # a curve that is held tells nothing of the error in its variance
        for row in rows[len(solution.names) :][solution.space.slices[k]]:
            row[1:] = [np.nan] * 5
    index = solution.names + [f"{row['parameter']} of {row['term']}" for row in solution.variance]
    table = pd.DataFrame(rows, index, ["estimate", "bias", "corrected", "se", "lower", "upper"])
    n_failed = len(found) - len(draws)
    return table, [ReplicatesFailed(n_failed, len(found))] if n_failed else []
