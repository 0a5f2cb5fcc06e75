"""One replicate of the parametric bootstrap: effects and responses drawn for the fitted cells, and their fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design.chunk import Chunk, Piece, ResponseColumns, Segment
from bigglmm.design.columns import Packed
from bigglmm.design.reservoir import Reservoir
from bigglmm.design.scan import Dataset
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.catalog import AUTO
from bigglmm.estimators.setup import problem_of_simulation
from bigglmm.estimators.start import Start
from bigglmm.families.base import Family
from bigglmm.families.response import Observed
from bigglmm.fitting.solving import solve
from bigglmm.passes.passes import ChunkedRows, further_predictors, walk
from bigglmm.runtime import Executor, open_executor
from bigglmm.system.journal import Journal
from bigglmm.system.method import Method
from bigglmm.system.model import Model
from bigglmm.system.parameter_space import ParameterSpace
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution, coef_in_layout


def needs_single_rows(family: Family) -> bool:
    """Return whether each row must be drawn by itself. Poisson and binomial cells can be drawn whole."""
    return bool(family.parameters or family.further_predictors)


def all_estimates(solution: Solution) -> Floats:
    """Return the reported coefficients, and then the variance parameters."""
    return np.append(solution.params, [row["estimate"] for row in solution.variance])


def _itself(chunk: Chunk) -> Chunk:
    return chunk


@dataclass(frozen=True, eq=False)
class BootstrapPopulation:
    """The fitted model and its cells, as they are sent to each worker.

    reported_model: the model whose priors the effects are drawn from. model: the same as it is fitted.
    coef, theta: the estimates, in the latter's layout. dataset: without its chunks, which are in `chunks`.
    floor: the dispersion that stands for 0.
    """

    reported_model: Model
    model: Model
    coef: Floats
    theta: Floats
    method: Method
    control: Control
    dataset: Dataset
    chunks: list[Chunk]
    floor: float
    seed: int

    @classmethod
    def of(cls, solution: Solution, problem: Problem) -> BootstrapPopulation:
        """Return the population of a solution, with the chunks of its reopened problem fetched into memory."""
        return cls(
            reported_model=solution.model,
            model=problem.model,
            coef=coef_in_layout(solution, problem.model),
            theta=solution.theta,
            method=AUTO if solution.is_adapted else solution.method,
            control=problem.control,
            dataset=replace(problem.dataset, chunks=None, reservoir=Reservoir()),  # type: ignore[arg-type]
            chunks=problem.rows.chunks.map(_itself),
            floor=problem.floor,
            seed=problem.seed,
        )

    @property
    def space(self) -> ParameterSpace:
        return ParameterSpace(self.model.structures, self.model.family, self.control.fixed, self.floor)


def _draw_effects(population: BootstrapPopulation, space: ParameterSpace, rng: np.random.Generator) -> Floats:
    """Return `coef` with new effects for the random terms. The smooths stay at their estimates."""
    coef = population.coef.copy()
    for k, structure in enumerate(population.reported_model.terms):
        coef[population.model.spans[k]] = structure.prior(population.theta[space.slices[k]]).draw(rng)
    return coef


def _as_segment(piece: Piece, total: Floats, extra: list[Floats]) -> Segment:
    """Return a copy of some cells with other responses. Each cell is one row, or needs no sum of squares within it."""
    response = ResponseColumns(
        total=Packed(total.copy()),
        weight=Packed(piece.weight.copy()),
        offset=None if piece.offset is None else Packed(piece.offset.copy()),
        count=None if piece.count is None else Packed(piece.count.copy()),
        extra=tuple(Packed(column.copy()) for column in extra),
    )
    codes = [Packed(row.copy()) for row in piece.codes]
    values = [Packed(row.copy()) for row in piece.values]
    return Segment(len(total), codes, values, response)


def _draw_responses(
    population: BootstrapPopulation, coef: Floats, psi: Floats, rng: np.random.Generator
) -> tuple[Chunk, Floats]:
    """Return all the cells with new responses, and the sums over them that the likelihood's constant needs."""
    family, layout = population.model.family, population.model.layout
    coefficients = layout.coefficients(coef)
    segments = []
    constants = np.zeros(()) if needs_single_rows(family) else population.dataset.constants
    for chunk in population.chunks:
        for piece, numbers, eta in walk(chunk, layout.view, coefficients, plain=True):
            weights = piece.weight
            distribution = family.distribution(further_predictors(family, piece, numbers, coefficients))
            y = distribution.draw(rng, family.link.inverse(eta), weights, psi)
            extra = []
            if needs_single_rows(family):
                rows = family.response.prepare(
                    Observed(y, trials=weights) if family.takes_trials else Observed(y, var=weights)
                )
                constants = constants + rows.constants
                extra = list(rows.extra)
            segments.append(_as_segment(piece, y if family.takes_trials else y * weights, extra))
    return Chunk(segments), constants


def _draw_problem(
    population: BootstrapPopulation,
    space: ParameterSpace,
    coef: Floats,
    number: int,
    rng: np.random.Generator,
    executor: Executor,
) -> Problem:
    """Return the problem of new responses at `coef`. Its columns are those of the fit, so it needs no new set-up."""
    model, theta = population.model, population.theta
    chunk, constants = _draw_responses(population, coef, space.psi(theta), rng)
    rows = ChunkedRows(executor.keep([chunk]), executor, chunk.n)

    dataset = replace(population.dataset, constants=constants)
    truth = Start(coef, theta)
    return problem_of_simulation(
        model, dataset, rows, population.control, population.method, number, population.floor, truth
    )


def fit_replicate(number: int, population: BootstrapPopulation) -> Floats | None:
    """Draw and fit one replicate on one thread. Return `all_estimates`, or None if it cannot be fitted."""
    rng = np.random.default_rng([population.seed, number])
    space = population.space
    with open_executor(client=False, threads=1) as executor:
        coef = _draw_effects(population, space, rng)
        start = Start(coef, np.clip(population.theta, space.lower, space.upper))
        try:
            problem = _draw_problem(population, space, coef, number, rng, executor)
            solution = solve(problem, population.method, "auto", Journal(executor, quiet=True), start)
        except (BigGLMMError, ValueError):  # separation, or a mean out of range
            return None
    return all_estimates(solution) if solution.converged else None
