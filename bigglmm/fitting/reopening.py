"""From a solution back to its rows, which must be those that were fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.design import opening, scan
from bigglmm.design.scan import Dataset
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
from bigglmm.system.records import RowsMark
from bigglmm.system.solution import Solution, coef_in_layout

# The tolerances within which rows count as the same. Rounding leaves far less, even over billions in another order.
_SCORE_TOLERANCE = 1e-4  # of the score's standard deviation
_SCORE_ROUNDING = 1e-10  # of the information times the largest coefficient
_INFORMATION_TOLERANCE = 1e-6  # relative
_OBSERVED_ROUNDING = 1e-9  # absolute, for the observed information, whose terms may cancel
_STEP_TOLERANCE = 1e-2  # on the squared length of a Newton step, in standard errors


@dataclass(frozen=True, eq=False)
class Origin:
    """What a fit remembers of how it was made: its rows, and the arguments of `fit` that say how to work on them.

    source: None if the fit was loaded.
    stamp: what `stamp_of` gave for the source when it was fitted.
    """

    source: Source | None = None
    control: Control = Control()
    client: object = None
    memory_limit: Limit = None
    progress: bool | Progress | None = None
    stamp: str | None = None

    def executor(self, client: object = None, memory_limit: Limit = None) -> Executor:
        """Return an executor like the fit's, or with another client or limit if they are given."""
        if client is None:
            # If the fit's client is closed the work stays here, since the current one may be for another cluster.
            client = False if is_closed(self.client) else self.client
        if memory_limit is None:
            memory_limit = self.memory_limit
        return open_executor(client, memory_limit, self.control.threads, self.progress)

    def rows(self, data: object, purpose: str) -> Source:
        """Return `data` as a source, or the fitted rows if it is None. `purpose` is for the refusal."""
        if data is not None:
            return data if isinstance(data, Source) else Source(data)
        if self.source is None:
            raise BigGLMMError(f"A loaded fit holds no rows, and {purpose} needs them. Give them as data=.")
        return self.source


class OtherRows(BigGLMMError):
    """The refusal of rows that are not those of a fit."""


def stamp_of(source: Source) -> str | None:
    """Return a digest that changes whenever a source's files do.

    A frame has none, and neither has a source in which any file has no tag or time.
    """
    if source.paths is None:
        return None
    parquet_files, text_files = discover(source.paths, source.storage_options)
    files = parquet_files or text_files
    stamps = [file.stamp for file in files]
    if not all(version for _, version in stamps):
        return None
    return digest([file.origin for file in files])


def check_rows(solution: Solution, origin: Origin, executor: Executor) -> None:
    """Refuse a fit's source if it has changed since. Files that were not touched are not read for it."""
    source = origin.rows(None, "this")
    if origin.stamp is None or stamp_of(source) != origin.stamp:
        reopen(solution, source, origin.control, executor)


def reopen(
    solution: Solution,
    source: Source,
    control: Control,
    executor: Executor,
    seed: int | None = None,
    reml: bool | None = None,
    dense: bool = False,
) -> Problem:
    """Read a solution's rows again, and return the problem that it solved. Other rows are refused.

    seed, reml: None keeps the fit's.
    dense: move any wide factor to the dense coefficients, even under REML.
    """
    model = solution.model
    roles = model.design.roles
    selection, where = opening.open_as_fitted(model.design, source, roles.columns)
    request = scan.request_for(roles, selection, model.family, where, "drop", control.collapse)
    dataset = scan.scan(selection, request, executor, source)
    if not (_has_same_totals(solution, dataset) and _has_same_levels(solution, dataset)):
        raise _other_rows(source, dataset.nobs, solution)
    seed = solution.setup.seed if seed is None else check_seed(seed)
    reml = model.reml if reml is None else reml
    problem = problem_of(solution, dataset, executor, control, seed, reml=reml, dense=dense)
    if not _gives_same_equations(solution, problem):
        raise _other_rows(source, dataset.nobs, solution)
    return problem


def _other_rows(source: Source, nobs: float, solution: Solution) -> OtherRows:
    if nobs == solution.nobs:
        difference = "their values or their types differ"
    else:
        difference = f"they are {nobs:,.0f}, and not {solution.nobs:,.0f}"
    return OtherRows(
        f"The rows of {source.describe()} are not those that were fitted: {difference}. Give the same data, or fit "
        "again."
    )


def _has_same_totals(solution: Solution, dataset: Dataset) -> bool:
    """Tell whether a dataset has a fit's columns, its number of rows, and the sums that its reading recorded."""
    if solution.model.design.parts.names != dataset.design.parts.names:
        return False
    if not np.allclose(dataset.nobs, solution.nobs, rtol=1e-12, atol=0):
        return False
    # A centred response sums to rounding error, so a relative tolerance is not enough.
    sd_of_sum = np.sqrt(solution.nobs * np.nan_to_num(solution.dispersion))
    return np.allclose(dataset.accounting["sums"], solution.accounting["sums"], rtol=1e-7, atol=1e-6 * sd_of_sum)


def _has_same_levels(solution: Solution, dataset: Dataset) -> bool:
    """Tell whether a dataset has a fit's levels, and the same combinations of them."""
    old = solution.model.design
    new = dataset.design
    if not all(map(np.array_equal, old.levels, new.levels)):
        return False
    return all(np.array_equal(observed, new.observed.get(key, [])) for key, observed in old.observed.items())


def _gives_same_equations(solution: Solution, problem: Problem) -> bool:
    """Tell whether a pass over the rows agrees with the fit, as far as that can be told."""
    if solution.mark is not None:
        return _matches_mark(solution, solution.mark, problem)
    if solution.converged and solution.method.ends_at_mode:
        return _is_at_mode(solution, problem)
    return True


def _matches_mark(solution: Solution, mark: RowsMark, problem: Problem) -> bool:
    """Tell whether the rows give the score and the diagonal of the information that the fit's last pass found."""
    model = problem.model

    def in_layout(vector: Floats) -> Floats:
        return coef_in_layout(replace(solution, coef=vector), model)

    if model.family.is_glm:
        equations = problem.passes.working(in_layout(mark.coef), mark.psi)
        absolute_tolerance = 0.0
    else:
        equations = problem.passes.observed(in_layout(mark.coef), mark.psi)
        absolute_tolerance = _OBSERVED_ROUNDING
    information = in_layout(mark.information)
    if not np.allclose(equations.gram.diagonal, information, rtol=_INFORMATION_TOLERANCE, atol=absolute_tolerance):
        return False
    dispersion = max(np.nan_to_num(solution.dispersion), solution.space.dispersion(solution.theta))
    score_sd = np.sqrt(dispersion * np.abs(information))
    rounding_error = _SCORE_ROUNDING * np.abs(information) * np.abs(mark.coef).max(initial=0)
    tolerance = _SCORE_TOLERANCE * score_sd + rounding_error + absolute_tolerance
    return bool((np.abs(equations.score - in_layout(mark.score)) <= tolerance).all())


def _is_at_mode(solution: Solution, problem: Problem) -> bool:
    """Tell whether Newton's step from a fit's mode is negligible on these rows.

    This is the only test for a fit that has no `mark`, the record of its last pass's score and information.
    """
    model = problem.model
    coef = coef_in_layout(solution, model)
    equations = problem.passes.working(coef, solution.psi)
    if not equations.is_finite:
        return False
    factored = problem.system.factor(solution.theta, equations.gram)
    # Under a likelihood only the random effects are at their mode, and under PQL the coefficients are too.
    block = factored.random if solution.method.has_likelihood else factored.joint
    step = factored.newton(block, coef, equations.score).step
    has_other_mode = model.structures != solution.model.structures  # as when a change of `reml` centres a term
    return bool(step @ equations.gram.times(step) < _STEP_TOLERANCE or has_other_mode)
