"""A fit made again by another method, from its rows."""

from __future__ import annotations

from dataclasses import replace

from bigglmm.errors import BigGLMMError, Note, suggest
from bigglmm.fitting import record
from bigglmm.fitting.over_sites import refine, with_moves
from bigglmm.fitting.reopening import Origin, reopen
from bigglmm.sites.methods import METHODS, check_method
from bigglmm.system.journal import Journal
from bigglmm.system.solution import Solution


def refine_fit(solution: Solution, origin: Origin, method: str, reml: bool | None, seed: int | None) -> Solution:
    model, notes = solution.model, []
    if not isinstance(method, str) or method not in METHODS[1:]:
        raise BigGLMMError(
            f"refine takes one of {', '.join(METHODS[1:])}, not {method!r}.{suggest(str(method), METHODS[1:])}"
        )
    if reml is None and (reml := model.reml) and method not in ("laplace", "saem"):
        reml, notes = False, [Note(f"{method} has no REML form, so this fit is by maximum likelihood.", True)]
    check_method(
        method,
        model.design.roles.formula.penalised,
        model.family,
        bool(reml),
        origin.control,
        model.design.roles.cluster is not None,
    )
    assert origin.source is not None
    with origin.executor() as executor:
        problem = reopen(solution, origin.source, origin.control, executor, seed, bool(reml), method != "laplace")
        refined = with_moves(solution, refine(problem, solution, method, Journal(executor)))
    refined.details["record"] = record.of_refinement(solution, refined, origin.control)
    if "aliases" in solution.details:
        refined.details["aliases"] = solution.details["aliases"]
    notes += [note for note in solution.notes if "alias" in note.text or "repeat other columns" in note.text]
    return replace(refined, notes=sorted(dict.fromkeys(refined.notes + notes), key=lambda note: not note.warning))
