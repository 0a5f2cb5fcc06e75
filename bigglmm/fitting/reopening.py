"""From a solution back to its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Array
from bigglmm.control import Control
from bigglmm.design import opening, scan
from bigglmm.errors import BigGLMMError
from bigglmm.estimators.setup import problem_of
from bigglmm.fitting.specification import check_seed, digest
from bigglmm.io.rows.files import discover
from bigglmm.io.rows.source import Source
from bigglmm.runtime import Executor, open_executor
from bigglmm.runtime.connection import is_closed
from bigglmm.runtime.memory import Limit
from bigglmm.runtime.progress import Progress
from bigglmm.system.problem import Problem
from bigglmm.system.solution import Solution, coef_in_layout


@dataclass(frozen=True, eq=False)
class Origin:
    """What a fit remembers of how it was made. A loaded one has no source. stamp: see `stamp_of`."""

    source: Source | None = None
    control: Control = Control()
    client: object = None
    memory_limit: Limit = None
    progress: bool | Progress | None = None
    stamp: str | None = None

    def executor(self, client: object = None, memory_limit: Limit = None) -> Executor:
        own = False if is_closed(self.client) else self.client  # the current client may be for another cluster
        limit = self.memory_limit if memory_limit is None else memory_limit
        return open_executor(own if client is None else client, limit, self.control.threads, self.progress)

    def rows(self, data: object, purpose: str) -> Source:
        if data is not None:
            return data if isinstance(data, Source) else Source(data)
        if self.source is None:
            raise BigGLMMError(f"A loaded fit holds no rows, and {purpose} needs them. Give them as data=.")
        return self.source


class OtherRows(BigGLMMError):
    """Rows that are not those of a fit."""


def _other_rows(source: Source, nobs: float, solution: Solution) -> OtherRows:
    how = (
        "their values or their types differ"
        if nobs == solution.nobs
        else f"they are {nobs:,.0f}, and not {solution.nobs:,.0f}"
    )
    return OtherRows(
        f"The rows of {source.describe()} are not those that were fitted: {how}. Give the same data, or fit again."
    )


def _give_the_same_sums(solution: Solution, problem: Problem) -> bool:
    """Whether the rows give the score and the information that the fit's last pass found."""
    model, space, v = problem.model, solution.space, solution.theta
    if solution.mark is not None:
        x, psi = solution.mark.coef, solution.mark.psi
        sums = [solution.mark.score, solution.mark.information]
        # Of a standard error. Rounding leaves far less, even over billions of rows in another order.
        tol, dispersion = 1e-4, max(np.nan_to_num(solution.dispersion), space.dispersion(v))
    elif solution.converged and solution.method.ends_at_mode:
        # A fit stored without a mark still has its mode, from which the same rows ask for no step.
        moments = problem.passes.working(x := coef_in_layout(solution, model), solution.psi)
        if not moments.is_finite:
            return False
        factored = problem.system.factor(v, moments.gram)
        step = factored.newton(factored.random if solution.method.has_likelihood else factored.joint, x, moments.score)[
            0
        ]
        return bool(step @ moments.gram.times(step) < 1e-2 or model.structures != solution.model.structures)
    else:
        return True
    take = problem.passes.working if model.family.is_glm else problem.passes.observed
    moments = take(coef_in_layout(replace(solution, coef=x), model), psi)
    score, diagonal = (coef_in_layout(replace(solution, coef=own), model) for own in sums)
    slack = tol * np.sqrt(dispersion * np.abs(diagonal)) + 1e-10 * np.abs(diagonal) * np.abs(x).max(initial=0)
    same = np.allclose(moments.gram.diagonal, diagonal, rtol=1e-6, atol=0 if model.family.is_glm else 1e-9)
    return same and bool((np.abs(moments.score - score) <= slack + 1e-9 * (not model.family.is_glm)).all())


def check_rows(solution: Solution, origin: Origin, executor: Executor) -> None:
    """Refuses if a fit's own source has changed since. Files that were not touched are not read for it."""
    source = origin.rows(None, "this")
    if origin.stamp is None or stamp_of(source) != origin.stamp:
        reopen(solution, source, origin.control, executor)


def stamp_of(source: Source) -> str | None:
    """Changes whenever a source's files do. A frame has none, nor has a file without a tag or a time."""
    if source.paths is None:
        return None
    parquet, text = discover(source.paths, source.storage_options)
    files = parquet or text
    return digest([file.origin for file in files]) if all(file.stamp[1] for file in files) else None


def reopen(
    solution: Solution,
    source: Source,
    control: Control,
    executor: Executor,
    seed: int | None = None,
    reml: bool | None = None,
    dense: bool = False,
) -> Problem:
    """The problem that a solution solved, from its rows read again. dense: as in `choose_wide`, even under REML."""
    model, roles = solution.model, solution.model.design.roles
    selection, where = opening.open_as_fitted(model.design, source, roles.columns)
    request = scan.request_for(roles, selection, model.family, where, "drop", control.collapse)
    dataset = scan.scan(selection, request, executor, source)
    old, new = model.design, dataset.design
    slack = 1e-6 * np.sqrt(solution.nobs * np.nan_to_num(solution.dispersion))  # a centred response sums to rounding
    same = old.parts.names == new.parts.names and np.allclose(dataset.nobs, solution.nobs, rtol=1e-12, atol=0)
    same = same and np.allclose(dataset.accounting["sums"], solution.accounting["sums"], rtol=1e-7, atol=slack)
    pairs: list[tuple[Array, Array | list[int]]] = [
        *zip(old.levels, new.levels, strict=False),
        *((old.observed[k], new.observed.get(k, [])) for k in old.observed),
    ]
    if not (same and all(np.array_equal(a, b) for a, b in pairs)):
        raise _other_rows(source, dataset.nobs, solution)
    seed = solution.setup.seed if seed is None else check_seed(seed)
    reml = model.reml if reml is None else reml
    problem = problem_of(solution, dataset, executor, control, seed, reml=reml, dense=dense)
    if not _give_the_same_sums(solution, problem):
        raise _other_rows(source, dataset.nobs, solution)
    return problem
