"""The public functions."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from bigglmm.api.result import Fit, fitted, warn
from bigglmm.control import Blocks, Control
from bigglmm.errors import BigGLMMError
from bigglmm.fitting import checking
from bigglmm.fitting.estimation import estimate
from bigglmm.fitting.reopening import Origin, check_rows, stamp_of
from bigglmm.fitting.specification import specify
from bigglmm.io.files.store import Location, Options
from bigglmm.io.rows.source import as_source
from bigglmm.results import storage
from bigglmm.results.comparison.table import compare as compare_fits
from bigglmm.results.fitted_model import FittedModel
from bigglmm.runtime import open_executor
from bigglmm.runtime.connection import refuse_closed

if TYPE_CHECKING:
    import pandas as pd


def fit(
    formula: str,
    data: object,
    *,
    family: object,
    link: str | None = None,
    graph: object = None,
    trials: str | None = None,
    freq_weights: str | None = None,
    var_weights: str | None = None,
    method: str = "auto",
    reml: bool | None = None,
    robust: str | None = None,
    blocks: Blocks = "auto",
    missing: str = "drop",
    client: object = None,
    memory_limit: int | str | None = None,
    checkpoint: Location | None = None,
    seed: int = 0,
    progress: bool | None = None,
    control: Control | None = None,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
) -> Fit:
    """Fit a generalized linear mixed model.

    formula: as "y ~ x + offset(log(pop)) + leroux(area) + (1 | g)". It is never executed.
    data: a Parquet or CSV path, glob, list or URL; a pandas, polars, Arrow or dask frame; or a `Source`.
    family, link: poisson, binomial, negative_binomial, negative_binomial_1, gaussian, gamma, tweedie, beta,
        beta_binomial, quasipoisson or quasibinomial.
    graph: the neighbours for areal terms, in any form that `Graph` takes; a dict by column if there are several.
    trials, freq_weights, var_weights: columns of binomial trials, of copies of a row, and of divisors of its variance.
    method: auto takes the cheapest estimator that is right for the data. The others are pql, laplace and ep;
        quadrature for one grouping factor; for a spatial or grouping term mcemg, saem or sml; and if that is the only
        term, transform, la1, la2a or la2b.
    reml: integrate out the coefficients when estimating the variances. By default auto does so where that moves a
        variance, and a named method does not.
    robust: the column whose clusters give sandwich standard errors.
    blocks: auto, support, or lists of terms that are updated together. Every plan gives the same answer.
    missing: drop the rows with missing values, or raise.
    client: a dask client or scheduler address. By default the current client, else local threads.
    memory_limit: such as "2GB", for each process. Rows beyond it go to disk.
    checkpoint: a file that is written after each iteration, from which the same call resumes.
    progress: report each stage on standard error.
    zero_inflation, hurdle: fixed terms, as "~ x", for the log odds of a structural zero, or of any zero.
    """
    spec = specify(
        formula,
        data,
        family=family,
        link=link,
        graph=graph,
        trials=trials,
        freq_weights=freq_weights,
        var_weights=var_weights,
        method=method,
        reml=reml,
        robust=robust,
        blocks=blocks,
        missing=missing,
        seed=seed,
        control=control,
        zero_inflation=zero_inflation,
        hurdle=hurdle,
    )
    refuse_closed(client)
    origin = Origin(spec.source.anchored(), spec.control, client, memory_limit, progress, stamp_of(spec.source))
    with origin.executor() as executor:
        solution = estimate(spec, executor, checkpoint)
    warn(solution.notes)
    return Fit(solution, origin)


def check(
    formula: str,
    data: object,
    *,
    family: object,
    link: str | None = None,
    graph: object = None,
    trials: str | None = None,
    freq_weights: str | None = None,
    var_weights: str | None = None,
    method: str = "auto",
    reml: bool | None = None,
    robust: str | None = None,
    blocks: Blocks = "auto",
    missing: str = "drop",
    client: object = None,
    memory_limit: int | str | None = None,
    checkpoint: Location | None = None,
    seed: int = 0,
    progress: bool | None = None,
    control: Control | None = None,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
) -> checking.Check:
    """Read what `fit` would, without fitting. The report has `ok`, `problems`, `notes` and `facts`."""
    options = dict(locals())
    with open_executor(client, memory_limit, getattr(control, "threads", None), progress) as executor:
        return checking.check(formula, as_source(data), options, executor)


def load(folder: Location, *, storage_options: Options = None) -> Fit:
    """Open a saved fit. Loading runs no code."""
    solution, control = storage.load(folder, storage_options)
    return Fit(solution, Origin(control=control))


def compare(*fits: Fit, data: object = None) -> pd.DataFrame:
    """A row for each fit, with AIC, BIC, and a test against the one before if one lies within the other.

    Fits whose likelihoods differ in kind are first refitted by maximum likelihood and one method, as the table says.
    data: the rows, if the fits were loaded and must be refitted, or only the rows can tell whether they are nested.
    """
    import pandas as pd

    if len(fits) < 2 or not all(isinstance(each, Fit) for each in fits):
        raise BigGLMMError("compare takes two or more fits, as compare(small, large).")
    models = [fitted(each) if data is None else _with_rows(fitted(each), data) for each in fits]
    table, notes = compare_fits(models)
    warn(notes)
    return pd.DataFrame(table)


def _with_rows(model: FittedModel, data: object) -> FittedModel:
    """Return a fit that has `data` as its rows. Other rows than those that it was fitted to are refused."""
    origin = replace(model.origin, source=as_source(data), stamp=None)
    with origin.executor() as executor:
        check_rows(model.solution, origin, executor)
    return FittedModel(model.solution, origin)
