"""The result that users hold. Each method checks its arguments, calls `results`, and issues the warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigglmm.api import origins
from bigglmm.arrays import Floats
from bigglmm.control import Control
from bigglmm.errors import one_name
from bigglmm.findings import Finding
from bigglmm.fitting.reopening import Origin
from bigglmm.fitting.specification import check_seed
from bigglmm.inference.curves import curves
from bigglmm.io.files import outputs, store
from bigglmm.io.graphs.graph import read_graph
from bigglmm.report.summary import Summary
from bigglmm.results import storage
from bigglmm.results.arguments import check_alpha, check_keep, normal_quantile
from bigglmm.results.comparison.table import information_criteria
from bigglmm.results.diagnostics.checks import with_checks
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.hypotheses import wald
from bigglmm.results.tables import coefficients
from bigglmm.results.tables.csv_files import csv_files
from bigglmm.results.terms import find_terms, level_index
from bigglmm.runtime.memory import Limit
from bigglmm.system.solution import Solution

if TYPE_CHECKING:
    import pandas as pd
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

    from bigglmm.estimators.mcmc.draws import Draws
    from bigglmm.estimators.profile import Profile
    from bigglmm.report.plots import Plots
    from bigglmm.results.diagnostics.diagnose import Diagnostics
    from bigglmm.results.pricing.score import Score


def warn(notes: Iterable[Finding]) -> None:
    """Issue those of the findings that are warnings, at the caller of the public function that calls this."""
    for note in notes:
        if note.warning:
            warnings.warn(note.as_warning(), stacklevel=3)


def _frame(data: object, index: object = None, columns: object = None) -> pd.DataFrame:
    """Return a frame with its own copy of the data, so that no change to it reaches the fit."""
    import pandas as pd

    return pd.DataFrame(data, index, columns, copy=True)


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

    def _by_coefficient(self, values: Floats) -> pd.Series:
        return _frame({"values": values}, self._solution.names)["values"].rename(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients, by name."""
        return self._by_coefficient(self._solution.params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._by_coefficient(self._solution.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, by the normal distribution or by t, as the summary's heading says."""
        return self._by_coefficient(coefficients.coefficient_table(self._solution)["pvalue"])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' limits, in the columns 0 and 1."""
        table = coefficients.coefficient_table(self._solution, alpha)
        return _frame({0: table["lower"], 1: table["upper"]}, table["name"])

    def cov_params(self, column: Any = None) -> pd.DataFrame | float:
        """The covariance of all the coefficients, or of those that `column` names or numbers."""
        if column is not None and np.ndim(column) == 0:
            _, covariance = coefficients.coefficient_covariance(self._solution, [column])
            return float(covariance[0, 0])
        wanted = self._solution.names if column is None else list(column)
        names, covariance = coefficients.coefficient_covariance(self._solution, wanted)
        return _frame(covariance, names, names)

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
        return information_criteria(self._solution).aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the log of `nobs`."""
        return information_criteria(self._solution).bic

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
        return _frame(coefficients.variance_table(self._solution))

    @property
    def icc(self) -> pd.DataFrame:
        """Each random term's share of the variance on the latent scale, with its `se` and 95% limits."""
        from bigglmm.results.tables.icc import icc_table

        names = [structure.name for structure in self._solution.model.terms]
        return _frame(icc_table(self._solution), names).rename_axis("term")

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom, with its straight line."""
        fitted_curves = curves(self._solution)
        names = [curve.name for curve in fitted_curves]
        return _frame({"edf": np.array([curve.edf for curve in fitted_curves])}, names)["edf"]

    @property
    def plan(self) -> pd.DataFrame:
        """A row for each block: its columns, the rows or cells that it reads, and its pass."""
        rows = [{**block, "columns": list(block["columns"])} for block in self._solution.plan]
        return _frame(coefficients.by_column(rows, ("columns", "rows", "pass")))

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration."""
        columns = "stage", "criterion", "score_norm", "passes", "seconds"
        return _frame(coefficients.by_column(self._solution.history, columns))

    @property
    def notes(self) -> list[str]:
        """What was dropped, aliased, approximated or found on a boundary; the warnings first."""
        return [note.sentence() for note in self._solution.notes]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates and the notes, for print or a notebook."""
        return Summary(self._solution, alpha)

    def t_test(self, r_matrix: object) -> ContrastResults:
        """Contrasts, as text such as "a - b = 0" or as a matrix."""
        return wald.t_test(self._solution, r_matrix)

    def wald_test(self, r_matrix: object, scalar: bool = True) -> ContrastResults:
        """A joint test, by chi-square or, where `pvalues` are by t, by F. `statistic` is always the chi-square."""
        return wald.wald_test(self._solution, r_matrix)

    def wald_test_terms(self, scalar: bool = True) -> WaldTestResults:
        """A joint test of each fixed term and each smooth."""
        return wald.wald_test_terms(self._solution)

    def ranef(
        self, name: str | None = None, *, total: bool = False, ahead: int = 0, alpha: float | None = None
    ) -> pd.DataFrame:
        """A term's effects by the user's ids. Their standard errors allow for those of the coefficients.

        total: whether to add the main effects of its columns. ahead: the steps of time to forecast.
        alpha: if given, the limits `lower` and `upper` are added.
        """
        from bigglmm.results.tables import effects

        k = effects.find_effects_term(self._solution, name, total=total, ahead=ahead)
        labels, estimate, se = effects.term_effects(self._solution, k, total=total, ahead=ahead)
        columns = {"estimate": estimate, "se": se}
        if alpha is not None:
            intervals = effects.effect_intervals(self._solution, k, total=total, ahead=ahead, alpha=alpha)
            columns |= {"lower": intervals.lower, "upper": intervals.upper}
        return _frame(columns, level_index(self._solution.model.structures[k], labels))

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Rate, odds or hazard ratios: the exponentials of the coefficients."""
        return _frame(coefficients.ratio_table(self._solution, alpha), self._solution.names)

    def risks(
        self, name: str | None = None, exceed: float = 1, alpha: float = 0.05, *, total: bool = False, ahead: int = 0
    ) -> pd.DataFrame:
        """Each level's relative risk, the exponential of `ranef`, and the chance that it exceeds `exceed`."""
        from bigglmm.results.tables import effects

        coefficients.require_ratio_link(self._solution, "Relative risks")
        effects.check_risk_threshold(exceed)
        k = effects.find_effects_term(self._solution, name, total=total, ahead=ahead)
        intervals = effects.effect_intervals(
            self._solution, k, total=total, ahead=ahead, alpha=alpha, threshold=np.log(exceed)
        )
        table = effects.risk_table(intervals)
        return _frame(table, level_index(self._solution.model.structures[k], intervals.labels))

    def means(
        self,
        factor: str,
        by: str | None = None,
        kind: str = "link",
        *,
        at: Mapping[str, object] | None = None,
        pairwise: bool = False,
        alpha: float = 0.05,
        data: object = None,
    ) -> pd.DataFrame:
        """Each level's marginal mean: the other factors averaged equally, the numbers at their means, no effects.

        at: other values of numbers, or the only levels of factors. Several are averaged unless `by` names their column.
        pairwise: whether to give each pair's difference, with limits and a `pvalue` by Tukey's adjustment.
        data: the rows, if this is a loaded fit that does not hold those means.
        """
        from bigglmm.results.marginal import means, pairs, settings

        means.check_choices(kind, pairwise)
        design = self._solution.model.design
        values = settings.read_settings(design, at, "at")
        factors = means.find_factors(design, one_name("factor", factor), by, values)
        numbers = means.column_means(self._solution, self._origin, data)
        make_table = pairs.pairwise_means if pairwise else means.marginal_means
        result, notes = make_table(self._solution, factors, numbers, kind, alpha, values)
        warn(notes)
        return result

    def curve(
        self, name: str, at: object = None, reference: object = None, *, alpha: float = 0.05, data: object = None
    ) -> pd.DataFrame:
        """A smooth, or all the terms of one number, on the scale of the link: `estimate`, `se`, `lower` and `upper`.

        name: a column, or a smooth or a spline as the formula has it.
        at: its values, by default 100 over the fitted range. For a surface, a dict of them by covariate.
        reference: a value at which the curve is 0, and has no error. Without one the curve is centred.
        data: the rows, if this is a loaded fit that does not hold the range.
        """
        from bigglmm.results.marginal.curve import curve_table

        name = one_name("name", name)
        result, notes = curve_table(self._solution, self._origin, name, at, reference, check_alpha(alpha), data)
        warn(notes)
        return result

    def relativities(
        self,
        data: object = None,
        *,
        at: Mapping[str, object] | None = None,
        reference: Mapping[str, object] | None = None,
        random: bool | Sequence[str] = True,
        alpha: float = 0.05,
        client: object = None,
        memory_limit: Limit = None,
    ) -> pd.DataFrame:
        """The rating table, by term and level. The product of a risk's rows is its rate, or under the logit its odds.

        data: the rows whose `exposure` is summed, by default the fitted ones.
        at: the grids of some numbers, by name. reference: the bases of some factors or numbers, by name.
        random: whether to list the random terms, or a list of those to list.
        """
        from bigglmm.results.marginal.settings import read_settings
        from bigglmm.results.pricing.rating_factors import rating_factors
        from bigglmm.results.pricing.relativities import rating_table

        solution, origin = fitted(self)
        coefficients.require_ratio_link(solution, "Relativities")
        alpha = check_alpha(alpha)
        terms = find_terms(solution, random)
        grids = read_settings(solution.model.design, at, "at")
        bases = read_settings(solution.model.design, reference, "reference")
        factors = rating_factors(solution, origin, data, grids, bases)
        if data is None and origin.source is None:
            result, notes = rating_table(solution, factors, terms, alpha, rows=None)
        else:
            with origins.executor_for_rows(fitted(self), data, client, memory_limit) as executor:
                rows = origin.rows(data, "relativities"), executor
                result, notes = rating_table(solution, factors, terms, alpha, rows)
        warn(notes)
        return result

    def score(
        self,
        data: object = None,
        by: str | None = None,
        *,
        random: bool | Sequence[str] = True,
        client: object = None,
        memory_limit: Limit = None,
    ) -> Score:
        """How well the fit predicts any rows: deviance, log score, actual over expected, Gini, and a table of lift.

        by: a column, whose levels each get those figures too. random: as for `predict`.
        """
        from bigglmm.results.pricing.score import score

        by = None if by is None else one_name("by", by)
        terms = find_terms(self._solution, random)
        source = self._origin.rows(data, "score")
        with origins.executor_for_rows(fitted(self), data, client, memory_limit) as executor:
            result, notes = score(self._solution, source, by, terms, executor)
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
        with origins.executor_for_rows(fitted(self), data, client, memory_limit) as executor:
            result, notes = margins(self._solution, source, variable, alpha, executor, are_fitted_rows=data is None)
        warn(notes)
        return result

    def totals(
        self,
        data: object = None,
        by: str | Sequence[str] | None = None,
        weights: str | None = None,
        versus: Mapping[str, object] | None = None,
        average: bool = False,
        ratio: bool = False,
        draws: int | None = None,
        seed: int = 0,
        alpha: float = 0.05,
        *,
        client: object = None,
        memory_limit: Limit = None,
    ) -> pd.DataFrame:
        """The sum of the rows' means, with its `se` and limits, for each level of `by` or in the one row "all".

        weights: a column or an expression that multiplies each row's mean. A binomial mean is that of one trial.
        versus: other values of some columns, as {"pm10": 10}. The sum with those is subtracted. None sets a grouping's
            effects to 0.
        average: whether to divide by the sum of the weights. ratio: whether to divide by the sum under `versus`.
        draws: if given, the columns are so many joint draws of the totals, which `seed` decides.
        """
        from bigglmm.results.totals.request import check_totals
        from bigglmm.results.totals.table import totals_table

        roles = self._solution.model.design.roles
        request = check_totals(roles, by, weights, versus, average, ratio, draws, seed, alpha)
        source = self._origin.rows(data, "totals")
        with origins.executor_for_rows(fitted(self), data, client, memory_limit) as executor:
            result, notes = totals_table(self._solution, source, request, executor, are_fitted_rows=data is None)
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
        from bigglmm.results.prediction.prediction import Prediction
        from bigglmm.results.prediction.streaming import compute_rows

        alpha = check_alpha(alpha)
        terms = find_terms(self._solution, random)
        prediction = Prediction(self._solution.for_prediction(), terms, bool(offset), kind, alpha, exceed, interval)
        keep = check_keep(keep)
        source = origins.source_for_output(self._origin, data, "predict", out, storage_options)
        with origins.executor_for_rows(fitted(self), data, client, memory_limit) as executor:
            result, notes = compute_rows(self._solution, source, prediction, keep, out, executor, storage_options)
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
        from bigglmm.results.prediction.predictor import Predictor
        from bigglmm.results.prediction.simulation import Simulation
        from bigglmm.results.prediction.streaming import compute_rows

        predictor = Predictor(self._solution.for_prediction(), find_terms(self._solution, random))
        seed = check_seed(seed)
        keep = check_keep(keep)
        source = origins.source_for_output(self._origin, data, "simulate", out, storage_options)
        with origins.executor_for_rows(fitted(self), data) as executor:
            simulation = Simulation.of(predictor, source, seed, executor)
            result, notes = compute_rows(self._solution, source, simulation, keep, out, executor, storage_options)
        warn(notes)
        return result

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
        with origins.executor_for_rows(fitted(self), data, client, memory_limit) as executor:
            result, notes = diagnose(
                self._solution, source, by, neighbours, check_seed(seed), executor, are_fitted_rows=data is None
            )
        warn(notes)
        return result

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

        origin = origins.origin_for_refit(self._origin, "refine", data, control, client)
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

        origin = origins.origin_for_refit(self._origin, "sample", data, control, client)
        if draws is not None:
            origin = replace(origin, control=replace(origin.control, draws=draws))
        result, notes = sample_effects(self._solution, origin, seed)
        warn(notes)
        return result

    def profile(self, parameter: str | Sequence[str], alpha: float = 0.05, *, data: object = None) -> Profile:
        """The profile likelihood of a coefficient, of a parameter such as "range", or of a (term, parameter)."""
        from bigglmm.results.uncertainty.profile import profile_fit

        origin = origins.origin_for_refit(self._origin, "profile", data)
        result, notes = profile_fit(self._solution, origin, parameter, normal_quantile(alpha))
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

        check_alpha(alpha)
        origin = origins.origin_for_refit(self._origin, "bootstrap", data, client=client)
        result, notes = bootstrap(self._solution, origin, replicates, alpha, seed)
        warn(notes)
        return result

    def cross_validate(self, *, data: object = None) -> pd.DataFrame:
        """Each site predicted from all the others, at the estimates, with its scores."""
        from bigglmm.results.diagnostics.cross_validation import cross_validate

        return cross_validate(self._solution, origins.origin_for_refit(self._origin, "cross_validate", data))

    @property
    def plot(self) -> Plots:
        """The figures, as `fit.plot.map(...)`."""
        from bigglmm.report.plots import Plots

        return Plots(self._solution, self.diagnose)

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

        options = origins.output_options(self._origin, storage_options, path)
        storage.check_report(path, options)
        geometry = origins.geometry_with_options(self._origin, geometry, storage_options, path)
        page = render(self._solution, self._origin, geometry, ids, labels, show_levels)
        store.write_bytes(path, page, options)

    def save(self, folder: store.Location, *, storage_options: store.Options = None) -> None:
        """Write the fit and its tables, all or nothing, in a new folder or over an earlier fit."""
        options = origins.output_options(self._origin, storage_options, folder)
        storage.check_target(folder, options)
        write(self, folder, options)


def fitted(fit: Fit) -> FittedModel:
    """Return what a fit holds, for the rest of the package."""
    return FittedModel(fit._solution, fit._origin)


def solution_of(fit: Fit) -> Solution:
    """Return a fit's solution, for the rest of the package."""
    return fit._solution


def write_with_report(
    fit: Fit, folder: store.Location, options: store.Options, drawn: Sequence[object], more: Mapping[str, bytes]
) -> None:
    """Write a fit's folder with its report, and with the files in `more` only if the report could be made.

    `drawn` has the report's geometry, ids and labels.
    """
    from bigglmm.report.pages.page import render

    files = {}
    try:
        files = {storage.REPORT: render(fit._solution, fit._origin, *drawn), **more}
    finally:  # a bad map must not cost the fit
        write(fit, folder, options, files)


def write(fit: Fit, folder: store.Location, options: store.Options, more: Mapping[str, bytes] | None = None) -> None:
    """Write a fit, its tables and any further files, by their names, into a folder: all or nothing."""
    files = {
        **csv_files(fit._solution, fit._origin.control.threads),
        **(more or {}),
        **storage.dump(with_checks(fit._solution), fit._origin.control),
    }
    outputs.write_folder(folder, files, options, storage.outdated(folder, fit._solution, options))
