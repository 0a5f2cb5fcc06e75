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
from bigglmm.design.variables import Roles
from bigglmm.errors import BigGLMMError, examples
from bigglmm.estimators.catalog import (
    method_named,
    sets_up_for_likelihood,
)
from bigglmm.estimators.quadrature.nodes import node_counts
from bigglmm.estimators.setup import set_up
from bigglmm.estimators.sizing import reserve_for
from bigglmm.families import ZERO_PARTS, make_family
from bigglmm.families.base import Family
from bigglmm.fitting import specification
from bigglmm.fitting.choices import settle_readings
from bigglmm.formula.terms import is_one_grouping
from bigglmm.io.graphs.graph import graphs_by_column
from bigglmm.io.rows.source import Source
from bigglmm.runtime import Executor, memory_budget
from bigglmm.runtime.memory import format_bytes
from bigglmm.system.model import join_graphs
from bigglmm.values.labels import spell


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
        lines += [f"Note: {note}" for note in self.notes] + [f"Problem: {problem}" for problem in self.problems]
        lines.append("No problems found." if self.ok else f"Problems found: {len(self.problems)}.")
        return "\n".join(
            line
            if "\n" in line
            else textwrap.fill(line, 110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
            for line in lines
        )

    __repr__ = __str__

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except BigGLMMError as error:
            if str(error) not in self.problems:
                self.problems.append(str(error))


def check(formula: str, source: Source, options: dict[str, Any], executor: Executor) -> Check:
    report = Check()
    roles, family, control, graphs = None, make_family("gaussian"), Control(), {}
    with report._noting():
        roles = specification.make_roles(
            formula,
            *(options[k] for k in ("trials", "freq_weights", "var_weights", "robust")),
            **{k: options[k] for k in ZERO_PARTS},
        )
    with report._noting():
        control = specification.as_control(options["control"])
    with report._noting():
        family = specification.family_for(roles, options["family"], options["link"])
        roles = roles and specification.with_predictors(roles, family)
        control = specification.holding(control, options["family"], family)
        others = [options[name] for name in ("method", "reml", "blocks", "missing", "seed")]
        for one in specification.option_checks(roles, family, *others, control) if roles else ():  # type: ignore[call-arg]
            with report._noting():
                one()
    with report._noting():
        if roles is None:
            source.open()
            return report
        graphs = graphs_by_column(options["graph"], specification.areal_columns(roles), source)
    if roles is not None:
        with report._noting():
            _check_rows(report, roles, source, family, graphs, control, options, executor)
    return report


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
    selection, where = opening.open_columns(source, roles.columns, roles.uses)
    request = replace(
        scan.request_for(roles, selection, family, where, options["missing"], control.collapse), problems=True
    )
    raws, design, tally = scan.read(selection, request, executor, source)
    report.problems += tally.problems
    facts = report.facts
    facts["Rows read"] = tally.read
    if not tally.problems:
        facts |= {"Rows used": tally.rows, "Rows dropped": tally.read - tally.rows}
    facts |= {f"Missing in {name}": count for name, count in tally.missing.items()}
    for node, levels in zip(design.variables.labels, design.levels, strict=True):
        facts[f"Levels of {node.text}"] = f"{len(levels):,} ({examples(spell(levels[:6]))})"
    joined: dict[str, Neighbours] = {}
    for name, graph in graphs.items():
        with report._noting():
            joined |= join_graphs(design, {name: graph})
        facts[f"Graph of {name}, read as"], graph = graph.reading, joined.get(name, graph)
        parts = f"{graph.components.max() + 1:,} components, {(graph.degrees == 0).sum():,} islands"
        facts[f"Graph of {name}"] = f"{len(graph.ids):,} areas, {len(graph.edges):,} edges, {parts}"
    if tally.problems:
        scan.check_levels(design, raws)
        return
    design = settle_readings(design, tally)
    dataset = scan.complete(raws, design, tally, selection, request, executor, source)
    facts["Cells"] = f"{dataset.sums.cells:,} ({tally.rows / dataset.sums.cells:.3g} rows a cell after collapsing)"
    notes = dataset.notes
    with report._noting():
        whole = len(joined) == len(set(specification.areal_columns(roles)))
        method = method_named(options["method"])
        problem = set_up(
            dataset,
            family,
            joined if whole else None,
            executor,
            control,
            sets_up_for_likelihood(method, family),
            options["reml"],
        )
        if method.has_nodes and is_one_grouping(roles.formula.penalised):
            node_counts(problem.model, control.nodes)
        assert problem.null_model is not None
        model = problem.model
        facts["Coefficients"] = f"{(~model.dropped).sum():,}, and {model.dropped.sum():,} aliased"
        needed = reserve_for(problem, method)
        facts["Memory"] = (
            f"about {format_bytes(memory_budget.bytes_in_use() + needed)}, and "
            f"{format_bytes(dataset.sums.nbytes)} for the rows, which "
            f"go to disk beyond the limit of {format_bytes(executor.memory_limit)}"
        )
        notes = [
            *notes,
            *problem.null_model.notes,
            *(note for structure in model.structures for note in structure.notes),
        ]
    report.notes += dict.fromkeys(note.sentence() for note in notes)
