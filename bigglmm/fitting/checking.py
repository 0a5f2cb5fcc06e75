"""Reading a model's inputs without fitting, to list every problem at once."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from bigglmm.control import Control
from bigglmm.covariance.graph import Neighbours
from bigglmm.design import opening, scan
from bigglmm.design.design import Design
from bigglmm.design.scan import Dataset
from bigglmm.design.tally import Tally
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, examples
from bigglmm.estimators.catalog import method_named, sets_up_for_likelihood
from bigglmm.estimators.quadrature.nodes import node_counts
from bigglmm.estimators.setup import set_up
from bigglmm.estimators.sizing import reserve_for
from bigglmm.families import ZERO_PARTS, make_family
from bigglmm.families.base import Family
from bigglmm.findings import Finding
from bigglmm.fitting import specification
from bigglmm.fitting.choices import settle_readings
from bigglmm.formula.terms import is_one_grouping
from bigglmm.io.graphs.graph import graphs_by_column
from bigglmm.io.rows.source import Source
from bigglmm.runtime import Executor, memory_budget
from bigglmm.runtime.memory import format_bytes
from bigglmm.system.model import join_graphs
from bigglmm.values.labels import spell

_LINE_WIDTH = 110
_LEVELS_SPELLED = 6  # one more than `examples` shows, so that it can tell that there are more


@dataclass
class Check:
    """problems: what would make `fit` refuse. notes: what it would say. facts: figures, by name."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether there is no problem."""
        return not self.problems

    def __str__(self) -> str:
        lines = [
            f"{name}: {value:,}" if isinstance(value, int) else f"{name}: {value}" for name, value in self.facts.items()
        ]
        lines += [f"Note: {note}" for note in self.notes]
        lines += [f"Problem: {problem}" for problem in self.problems]
        lines.append("No problems found." if self.ok else f"Problems found: {len(self.problems)}.")
        return "\n".join(map(_wrapped, lines))

    __repr__ = __str__

    @contextmanager
    def _collecting_refusal(self) -> Iterator[None]:
        """Add a refusal within the block to the problems, and go on after the block."""
        try:
            yield
        except BigGLMMError as error:
            if str(error) not in self.problems:
                self.problems.append(str(error))


def _wrapped(text: str) -> str:
    """Return the text wrapped, unless it has lines already, as a refusal that points into a formula does."""
    if "\n" in text:
        return text
    return textwrap.fill(text, _LINE_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def check(formula: str, source: Source, options: dict[str, Any], executor: Executor) -> Check:
    """Go through the steps of a fit up to its first iteration. `options` has the other arguments of `fit`.

    A default stands in for an argument that is refused, so that the later steps can still find their problems.
    """
    report = Check()
    roles = None
    family = make_family("gaussian")
    control = Control()
    graphs = {}
    with report._collecting_refusal():
        columns = [options[name] for name in ("trials", "freq_weights", "var_weights", "robust")]
        roles = specification.make_roles(formula, *columns, **{name: options[name] for name in ZERO_PARTS})
    with report._collecting_refusal():
        control = specification.as_control(options["control"])
    with report._collecting_refusal():
        family = specification.family_for(roles, options["family"], options["link"])
        if roles is not None:
            roles = specification.with_predictors(roles, family)
        control = specification.with_fixed_by_family(control, options["family"], family)
        if roles is not None:
            _check_options(report, roles, family, control, options)
    if roles is None:
        with report._collecting_refusal():
            source.open()
        return report
    with report._collecting_refusal():
        graphs = graphs_by_column(options["graph"], specification.areal_columns(roles), source)
    with report._collecting_refusal():
        _check_rows(report, roles, source, family, graphs, control, options, executor)
    return report


def _check_options(report: Check, roles: Roles, family: Family, control: Control, options: dict[str, Any]) -> None:
    """Add to the report each refusal of the options, such as the method or the seed."""
    chosen = {name: options[name] for name in ("method", "reml", "blocks", "missing", "seed")}
    for check_option in specification.option_checks(roles, family, control, **chosen):
        with report._collecting_refusal():
            check_option()


def _check_rows(
    report: Check,
    roles: Roles,
    source: Source,
    family: Family,
    graphs: dict[str, Neighbours],
    control: Control,
    options: dict[str, Any],
    executor: Executor,
) -> None:
    """Read the rows and report on them. If they have no problem, go on to the model."""
    roles = specification.with_weight_expressions(roles, source)
    selection, where = opening.open_columns(source, roles.columns, roles.uses)
    request = scan.request_for(roles, selection, family, where, options["missing"], control.collapse)
    request = replace(request, problems=True)
    raw_chunks, design, tally = scan.read(selection, request, executor, source)
    report.problems += tally.problems
    _describe_rows(report, design, tally)
    joined_graphs = _check_graphs(report, design, graphs)
    if tally.problems:
        scan.check_levels(design, raw_chunks)
        return
    design = settle_readings(design, tally)
    dataset = scan.complete(raw_chunks, design, tally, selection, request, executor, source)
    n_cells = dataset.sums.cells
    report.facts["Cells"] = f"{n_cells:,} ({tally.rows / n_cells:.3g} rows a cell after collapsing)"
    has_all_graphs = len(joined_graphs) == len(set(specification.areal_columns(roles)))
    notes = list(dataset.notes)
    # The family that stands in for a refused one has no further predictors, so it cannot set up a model with some.
    if len(roles.further) == len(family.further_predictors):
        with report._collecting_refusal():
            usable_graphs = joined_graphs if has_all_graphs else None
            notes += _check_model(report, dataset, family, usable_graphs, control, options, executor)
    report.notes += dict.fromkeys(note.sentence() for note in notes)


def _describe_rows(report: Check, design: Design, tally: Tally) -> None:
    """Add to the report the numbers of rows and of missing values, and the levels of each factor."""
    facts = report.facts
    facts["Rows read"] = tally.read
    if not tally.problems:
        facts["Rows used"] = tally.rows
        facts["Rows dropped"] = tally.read - tally.rows
    for name, n_missing in tally.missing.items():
        facts[f"Missing in {name}"] = n_missing
    for node, levels in zip(design.variables.labels, design.levels, strict=True):
        facts[f"Levels of {node.text}"] = f"{len(levels):,} ({examples(spell(levels[:_LEVELS_SPELLED]))})"


def _check_graphs(report: Check, design: Design, graphs: dict[str, Neighbours]) -> dict[str, Neighbours]:
    """Describe each graph, and return those that could be joined to the levels of their columns."""
    joined: dict[str, Neighbours] = {}
    for name, given in graphs.items():
        with report._collecting_refusal():
            joined |= join_graphs(design, {name: given})
        graph = joined.get(name, given)
        n_components = graph.components.max() + 1
        n_islands = (graph.degrees == 0).sum()
        report.facts[f"Graph of {name}, read as"] = given.reading
        report.facts[f"Graph of {name}"] = (
            f"{len(graph.ids):,} areas, {len(graph.edges):,} edges, {n_components:,} components, {n_islands:,} islands"
        )
    return joined


def _check_model(
    report: Check,
    dataset: Dataset,
    family: Family,
    graphs: dict[str, Neighbours] | None,
    control: Control,
    options: dict[str, Any],
    executor: Executor,
) -> list[Finding]:
    """Set up the problem, report its coefficients and its memory, and return the notes that this gave."""
    method = method_named(options["method"])
    for_likelihood = sets_up_for_likelihood(method, family)
    problem = set_up(dataset, family, graphs, executor, control, for_likelihood, options["reml"])
    model = problem.model
    if method.has_nodes and is_one_grouping(dataset.design.roles.formula.penalised):
        node_counts(model, control.nodes)  # refuses too many nodes or effects
    report.facts["Coefficients"] = f"{(~model.dropped).sum():,}, and {model.dropped.sum():,} aliased"
    needed = reserve_for(problem, method)
    report.facts["Memory"] = (
        f"about {format_bytes(memory_budget.bytes_in_use() + needed)}, and {format_bytes(dataset.sums.nbytes)} for the "
        f"rows, which go to disk beyond the limit of {format_bytes(executor.memory_limit)}"
    )
    assert problem.null_model is not None
    return [*problem.null_model.notes, *(note for structure in model.structures for note in structure.notes)]
