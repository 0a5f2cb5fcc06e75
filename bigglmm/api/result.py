"""The result that users hold."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.errors import BigGLMMError, one_name, suggest
from bigglmm.findings import Finding
from bigglmm.fitting.reopening import Origin, check_rows
from bigglmm.fitting.specification import as_control, check_seed
from bigglmm.inference.curves import curves
from bigglmm.io.files import outputs, store
from bigglmm.io.graphs.graph import read_graph
from bigglmm.io.rows.source import Source
from bigglmm.limits import MAX_DENSE_COEFFICIENTS
from bigglmm.report.summary import Summary
from bigglmm.results import storage
from bigglmm.results.analysis import tables
from bigglmm.results.comparison.table import information_criteria
from bigglmm.results.diagnostics.checks import with_checks
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.hypotheses import wald as hypotheses
from bigglmm.runtime.memory import Limit
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

    from bigglmm.estimators.mcmc.draws import Draws
    from bigglmm.estimators.profile import Profile
    from bigglmm.report.plots import Plots
    from bigglmm.results.diagnostics.diagnose import Diagnostics


def warn(notes: Iterable[Finding]) -> None:
    """At the caller of the public function that calls this."""
    for note in notes:
        if note.warning:
            warnings.warn(note.as_warning(), stacklevel=3)


def _frame(data: object, index: object = None, columns: object = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(data, index, columns, copy=True)


def _kept(keep: object) -> list[str]:
    """Returns the columns that `keep` names, one or several."""
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if not all(isinstance(name, str) for name in names):
        raise BigGLMMError(f"keep must be a list of the names of columns, not {keep!r}.")
    return list(map(str, names))


class Fit:
    """A fitted model. It never changes: methods that estimate again return a new one."""

    __slots__ = ("_origin", "_solution")
    _origin: Origin
    _solution: Solution

    def __init__(self, solution: Solution, origin: Origin) -> None:
        object.__setattr__(self, "_solution", solution)
        object.__setattr__(self, "_origin", origin)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Fit cannot be changed.")

    def __reduce__(self) -> tuple[object, ...]:
        origin = replace(self._origin, client=None, progress=None)
        if origin.source is not None and origin.source.has_secrets:  # the copy is then like a loaded fit
            origin = replace(origin, source=None, stamp=None)
        return Fit, (with_checks(self._solution), origin)

    def __repr__(self) -> str:
        return f"<Fit of {self._solution.model.design.roles.formula.text!r} by {self.method}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _series(self, values: Floats) -> pd.Series:
        return _frame({"values": values}, self._solution.names)["values"].rename(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients, by name."""
        return self._series(self._solution.params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._solution.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, by the normal distribution or by t, as the summary's heading says."""
        return self._series(tables.coefficients(self._solution)["pvalue"])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' limits, in the columns 0 and 1."""
        table = tables.coefficients(self._solution, alpha)
        return _frame({0: table["lower"], 1: table["upper"]}, table["name"])

    def cov_params(self, column: Any = None) -> pd.DataFrame | float:
        """The covariance of all the coefficients, or of those that `column` names or numbers."""
        names, single = self._solution.names, np.ndim(column) == 0 and column is not None
        known = {name: j for j, name in enumerate(names)} | {j: j % len(names) for j in range(-len(names), len(names))}
        wanted = names if column is None else [column] if single else list(column)
        for name in (name for name in wanted if not isinstance(name, Hashable) or name not in known):
            raise BigGLMMError(f"There is no coefficient {name!r}.{suggest(str(name), names[:5000])}")
        if len(at := [known[name] for name in wanted]) > MAX_DENSE_COEFFICIENTS:
            raise BigGLMMError(
                f"The covariance of {len(at):,} coefficients would take {8e-9 * len(at) ** 2:.1f} GB. Name at most "
                f"{MAX_DENSE_COEFFICIENTS:,} of them with column=, or use bse."
            )
        picks = np.zeros((len(names), len(at)))
        picks[at, np.arange(len(at))] = 1
        matrix, labels = self._solution.contrasts(picks)[at], [names[j] for j in at]
        return float(matrix[0, 0]) if single else _frame((matrix + matrix.T) / 2, labels, labels)

    @property
    def method(self) -> str:
        """The name of the method that gave the estimates."""
        return self._solution.method.name

    @property
    def llf(self) -> float:
        """NaN for a method without a likelihood."""
        return self._solution.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts every estimated parameter. NaN without a likelihood."""
        return information_criteria(self._solution)[0]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the log of `nobs`."""
        return information_criteria(self._solution)[1]

    @property
    def nobs(self) -> float:
        """The rows that were used, each as often as its `freq_weights` says."""
        nobs = self._solution.nobs
        return int(nobs) if nobs == int(nobs) else nobs

    @property
    def converged(self) -> bool:
        """Whether the method reached its tolerance. If not, the fit has warned, and holds its last state."""
        return bool(self._solution.converged)

    @property
    def dispersion(self) -> float:
        """Pearson's statistic over the residual degrees of freedom."""
        return self._solution.dispersion

    @property
    def variance(self) -> pd.DataFrame:
        """A row for each parameter of the random terms and the family, with its `se`, limits and `boundary`."""
        return _frame(tables.variance_table(self._solution))

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom, with its straight line."""
        found = curves(self._solution)
        return _frame({"edf": np.array([own.edf for own in found])}, [own.name for own in found])["edf"]

    @property
    def plan(self) -> pd.DataFrame:
        """A row for each block: its columns, the rows or cells that it reads, and its pass."""
        rows = [{**block, "columns": list(block["columns"])} for block in self._solution.plan]
        return _frame(tables.by_column(rows, ("columns", "rows", "pass")))

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration."""
        return _frame(
            tables.by_column(self._solution.history, ("stage", "criterion", "score_norm", "passes", "seconds"))
        )

    @property
    def notes(self) -> list[str]:
        """What was dropped, aliased, approximated or found on a boundary; the warnings first."""
        return [note.sentence() for note in self._solution.notes]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates and the notes, for print or a notebook."""
        return Summary(self._solution, alpha)

    def t_test(self, r_matrix: object) -> ContrastResults:
        """Contrasts, as text such as "a - b = 0" or as a matrix."""
        return hypotheses.t_test(self._solution, r_matrix)

    def wald_test(self, r_matrix: object, scalar: bool = True) -> ContrastResults:
        """A joint test, by chi-square or, where `pvalues` are by t, by F. `statistic` is always the chi-square."""
        return hypotheses.wald_test(self._solution, r_matrix)

    def wald_test_terms(self, scalar: bool = True) -> WaldTestResults:
        """A joint test of each fixed term and each smooth."""
        return hypotheses.wald_test_terms(self._solution)

    def ranef(
        self, name: str | None = None, *, total: bool = False, ahead: int = 0, alpha: float | None = None
    ) -> pd.DataFrame:
        """A term's effects by the user's ids. Their standard errors allow for those of the coefficients.

        total: whether to add the main effects of its columns. ahead: the steps of time to forecast.
        alpha: if given, the limits `lower` and `upper` are added.
        """
        from bigglmm.results.analysis import totals

        k = totals.find_term(self._solution, None if name is None else one_name("name", name), total, ahead)
        labels, estimate, se = totals.effects(self._solution, k, total, ahead)
        index = tables.level_index(self._solution.model.structures[k], labels)
        columns = {"estimate": estimate, "se": se}
        if alpha is not None:
            _, (*_, reach) = totals.limits(self._solution, k, total, ahead, alpha)
            columns |= {"lower": estimate - reach, "upper": estimate + reach}
        return _frame(columns, index)

    def _need_ratios(self, what: str) -> None:
        if not (link := self._solution.model.family.link).multiplicative:
            raise BigGLMMError(f"{what} need a log, logit or cloglog link, and this fit has the {link.name} link.")

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Rate, odds or hazard ratios: the exponentials of the coefficients."""
        self._need_ratios("Ratios")
        table = tables.coefficients(self._solution, alpha)
        with np.errstate(over="ignore"):
            columns = {
                "ratio": np.exp(table["estimate"]),
                "lower": np.exp(table["lower"]),
                "upper": np.exp(table["upper"]),
            }
        return _frame(columns | {"pvalue": table["pvalue"]}, table["name"])

    def risks(
        self, name: str | None = None, exceed: float = 1, alpha: float = 0.05, *, total: bool = False, ahead: int = 0
    ) -> pd.DataFrame:
        """Each level's relative risk, the exponential of `ranef`, and the chance that it exceeds `exceed`."""
        from bigglmm.results.analysis import totals

        self._need_ratios("Relative risks")
        if not isinstance(exceed, int | float | np.number) or not 0 < exceed < np.inf:
            raise BigGLMMError(f"exceed must be a relative risk above 0, such as 1.2, not {exceed!r}.")
        k = totals.find_term(self._solution, None if name is None else one_name("name", name), total, ahead)
        labels, limits = totals.limits(self._solution, k, total, ahead, alpha)
        return _frame(tables.risks(*limits, exceed), tables.level_index(self._solution.model.structures[k], labels))

    def means(
        self,
        factor: str,
        by: str | None = None,
        kind: str = "link",
        *,
        alpha: float = 0.05,
        data: object = None,
    ) -> pd.DataFrame:
        """Each level's marginal mean: the other factors averaged equally, the numbers at their means, no effects.

        data: the rows, if this is a loaded fit that does not hold those means.
        """
        from bigglmm.results.marginal.means import marginal_means

        result, notes = marginal_means(self._solution, self._origin, one_name("factor", factor), by, kind, alpha, data)
        warn(notes)
        return result

    def margins(
        self,
        variable: str,
        data: object = None,
        *,
        alpha: float = 0.05,
        client: object = None,
        memory_limit: Limit = None,
    ) -> pd.DataFrame:
        """The mean's average slope over the rows; for a factor, each level's average difference from the first."""
        from bigglmm.results.marginal.margins import margins

        variable = one_name("variable", variable)
        source = self._origin.rows(data, "margins")
        with self._origin.executor(client, memory_limit) as executor:
            if data is None:
                check_rows(self._solution, self._origin, executor)
            result, notes = margins(self._solution, source, variable, alpha, data is None, executor)
        warn(notes)
        return result

    def predict(
        self,
        data: object = None,
        kind: str = "response",
        random: bool | Sequence[str] = True,
        offset: bool = True,
        alpha: float = 0.05,
        exceed: float | None = None,
        keep: Sequence[str] = (),
        out: store.Location | None = None,
        client: object = None,
        memory_limit: Limit = None,
        *,
        interval: str = "mean",
        storage_options: store.Options = None,
    ) -> pd.DataFrame | str:
        """A row for each row of `data`, in order. With `out`, they are written there and its path is returned.

        kind: response, link, expected, or prob-zero for the chance of a zero. A mean or a chance is averaged over the
            effect of any new level.
        random: whether to include the random terms, or a list of those to include.
        out: a folder for Parquet files, or one file whose name ends in .parquet, .csv or .tsv.
        interval: with "prediction", `se`, `lower` and `upper` are for a new response, and not for the mean.
        storage_options: those of `out`, and of `data` if that is a path in the same store.
        """
        from bigglmm.results.prediction import prediction, streaming

        tables.quantile(alpha)
        solution, terms = self._solution.for_prediction(), tables.find_terms(self._solution, random)
        compute = prediction.Prediction(solution, terms, bool(offset), kind, float(alpha), exceed, interval)
        keep = _kept(keep)
        source = self._rows(data, "predict", out, storage_options)
        with self._origin.executor(client, memory_limit) as executor:
            if data is None:
                check_rows(self._solution, self._origin, executor)
            result, notes = streaming.run(
                self._solution,
                source,
                compute,
                compute.columns,
                compute.outputs,
                keep,
                out,
                executor,
                storage_options,
            )
        warn(notes)
        return result

    def simulate(
        self,
        data: object = None,
        *,
        seed: int = 0,
        random: bool | Sequence[str] = True,
        keep: Sequence[str] = (),
        out: store.Location | None = None,
        storage_options: store.Options = None,
    ) -> pd.DataFrame | str:
        """New responses at the estimates, with the effects of all, some or none of the terms.

        A fitted level keeps its effect. A new one has its effect drawn, and all its rows share that.
        """
        from bigglmm.results.prediction import streaming
        from bigglmm.results.prediction.predictor import Predictor
        from bigglmm.results.prediction.simulation import Simulation

        predictor = Predictor(self._solution.for_prediction(), tables.find_terms(self._solution, random))
        seed, keep = check_seed(seed), _kept(keep)
        source = self._rows(data, "simulate", out, storage_options)
        with self._origin.executor() as executor:
            if data is None:
                check_rows(self._solution, self._origin, executor)
            compute = Simulation.of(predictor, source, seed, executor)
            result, notes = streaming.run(
                self._solution, source, compute, compute.columns, compute.outputs, keep, out, executor, storage_options
            )
        warn(notes)
        return result

    def _rows(self, data: object, purpose: str, out: store.Location | None, options: store.Options) -> Source:
        from bigglmm.results.prediction import writing

        source = self._origin.rows(data, purpose)
        if out is not None:
            writing.check_apart(out, [source, self._origin.source])
        if options and source.paths and not source.storage_options:
            return replace(source, storage_options=store.options_for(source.paths[0], options, [out] if out else []))
        return source

    def diagnose(
        self,
        by: str | None = None,
        *,
        data: object = None,
        graph: object = None,
        seed: int = 0,
        client: object = None,
        memory_limit: Limit = None,
    ) -> Diagnostics:
        """Checks of the model against its own rows, or against others given as `data`.

        by: a column, by default the areas or groups. graph: their neighbours, if the model has none.
        """
        from bigglmm.results.diagnostics.diagnose import diagnose

        by = None if by is None else one_name("by", by)
        source = self._origin.rows(data, "diagnose")
        neighbours = None if graph is None else read_graph(graph, source)
        with self._origin.executor(client, memory_limit) as executor:
            if data is None:
                check_rows(self._solution, self._origin, executor)
            result, notes = diagnose(self._solution, source, by, neighbours, check_seed(seed), executor, data is None)
        warn(notes)
        return result

    def _again(self, purpose: str, data: object, control: Control | None, client: object) -> Origin:
        own = self._origin.control
        control = own if control is None else as_control(control)
        control = replace(control, fixed=own.fixed if control.fixed is None else control.fixed)
        control = replace(control, start=None) if control.start is own.start else control
        source = self._origin.rows(data, purpose)
        return replace(
            self._origin,
            source=source,
            stamp=self._origin.stamp if data is None else None,
            control=control,
            client=self._origin.client if client is None else client,
        )

    def refine(
        self,
        method: str,
        *,
        data: object = None,
        reml: bool | None = None,
        seed: int | None = None,
        control: Control | None = None,
        client: object = None,
    ) -> Fit:
        """Fit again by another method, as a direct call would, and say how far each estimate moved."""
        from bigglmm.fitting.refinement import refine_fit

        origin = self._again("refine", data, control, client)
        solution = refine_fit(self._solution, origin, method, reml, seed)
        warn(solution.notes)
        return Fit(solution, origin)

    def sample(
        self,
        draws: int | None = None,
        *,
        data: object = None,
        seed: int | None = None,
        control: Control | None = None,
        client: object = None,
    ) -> Draws:
        """Draws of the effects given the data, at the estimates: `draws` from each chain."""
        from bigglmm.results.uncertainty.effect_draws import sample_effects

        origin = self._again("sample", data, control, client)
        origin = origin if draws is None else replace(origin, control=replace(origin.control, draws=draws))
        result, notes = sample_effects(self._solution, origin, seed)
        warn(notes)
        return result

    def profile(self, parameter: str | Sequence[str], alpha: float = 0.05, *, data: object = None) -> Profile:
        """The profile likelihood of a coefficient, of a parameter such as "range", or of a (term, parameter)."""
        from bigglmm.results.uncertainty.profile import profile_fit

        result, notes = profile_fit(
            self._solution, self._again("profile", data, None, None), parameter, tables.quantile(alpha)
        )
        warn(notes)
        return result

    def bootstrap(
        self,
        replicates: int = 200,
        alpha: float = 0.05,
        *,
        data: object = None,
        seed: int | None = None,
        client: object = None,
    ) -> pd.DataFrame:
        """Estimates corrected for their bias by a parametric bootstrap, with intervals."""
        from bigglmm.results.uncertainty.bootstrap import bootstrap

        tables.quantile(alpha)
        result, notes = bootstrap(self._solution, self._again("bootstrap", data, None, client), replicates, alpha, seed)
        warn(notes)
        return result

    def cross_validate(self, *, data: object = None) -> pd.DataFrame:
        """Each site predicted from all the others, at the estimates, with its scores."""
        from bigglmm.results.diagnostics.cross_validation import cross_validate

        return cross_validate(self._solution, self._again("cross_validate", data, None, None))

    @property
    def plot(self) -> Plots:
        """The figures, as `fit.plot.map(...)`."""
        from bigglmm.report.plots import Plots

        return Plots(self._solution, self.diagnose)

    def _options(self, given: store.Options, path: object) -> store.Options:
        return given or (self._origin.source.options_for(path) if self._origin.source else None)

    def report(
        self,
        path: store.Location,
        geometry: object = None,
        ids: object = None,
        *,
        labels: object = None,
        show_levels: str | Sequence[str] | None = None,
        storage_options: store.Options = None,
    ) -> None:
        """Write one HTML file: the warnings, the effects, a map, the levels, the checks, and how it was fitted.

        geometry, ids: as for `plot.map`.
        labels: what to show beside the ids: a column of the geometry or of the rows, or a dict or Series by id.
        show_levels: terms or columns whose single levels are listed although they may be people.
        """
        from bigglmm.report.pages.page import render

        storage.check_report(path, self._options(storage_options, path))
        if isinstance(geometry, str) and store.is_url(geometry):
            options, rows = store.options_for(geometry, storage_options, [path]), self._origin.source
            # Options that came with local rows were meant for some other server than the map's.
            if (
                not options
                and rows is not None
                and (any(map(store.is_url, rows.paths or ())) or not store.is_web(geometry))
            ):
                options = rows.options_for(geometry)
            geometry = Source(geometry, storage_options=options)
        page = render(self._solution, self._origin, geometry, ids, labels, show_levels)
        store.write_bytes(path, page, self._options(storage_options, path))

    def save(self, folder: store.Location, *, storage_options: store.Options = None) -> None:
        """Write the fit and its tables, all or nothing, in a new folder or over an earlier fit."""
        storage.check_target(folder, self._options(storage_options, folder))
        write(self, folder, self._options(storage_options, folder))


def fitted(fit: Fit) -> FittedModel:
    return FittedModel(fit._solution, fit._origin)


def solution_of(fit: Fit) -> Solution:
    return fit._solution


def write_with_report(
    fit: Fit, folder: store.Location, options: store.Options, drawn: Sequence[object], more: Mapping[str, bytes]
) -> None:
    """drawn: the report's geometry, ids and labels. more: files that are written only if the report is."""
    from bigglmm.report.pages.page import render

    files = {}
    try:
        files = {storage.REPORT: render(fit._solution, fit._origin, *drawn), **more}
    finally:  # a bad map must not cost the fit
        write(fit, folder, options, files)


def write(fit: Fit, folder: store.Location, options: store.Options, more: Mapping[str, bytes] | None = None) -> None:
    files = {
        **tables.for_people(fit._solution, fit._origin.control.threads),
        **(more or {}),
        **storage.dump(with_checks(fit._solution), fit._origin.control),
    }
    outputs.write_folder(folder, files, options, storage.outdated(folder, fit._solution, options))
