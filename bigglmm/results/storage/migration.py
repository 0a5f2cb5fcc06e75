"""All that is known of the earlier formats of a stored fit.

A migrated fit must give the numbers that it gave in the release that stored it.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from bigglmm.control import Control
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.variables import Roles
from bigglmm.fitting import provenance
from bigglmm.fitting.specification import family_for
from bigglmm.results.storage.conversion import written_roles
from bigglmm.results.storage.schema import StoredRoles
from bigglmm.system.solution import Solution

Saved = dict[str, Any]
"""The "fit" of fit.json or a part of it, with its arrays in place."""


def migrate(saved: Saved, version: int) -> None:
    """Bring a fit that was stored in format `version` up to the newest format, in place."""
    if version < 4:
        _to_version_4(saved)
    if version < 5:
        _to_version_5(saved)


def with_provenance(solution: Solution, control: Control) -> Solution:
    """Return a migrated solution with the call that repeats it. Where none was stored, only the model can tell it."""
    if solution.provenance is not None:
        return solution
    return replace(solution, provenance=provenance.inferred(solution, control))


def _further(saved: Saved) -> dict[str, str]:
    """Return the formula of the only further predictor that formats 1 to 4 can have, which is that of the zeros."""
    if not saved["zeros"]:
        return {}
    argument, formula, _, _ = saved["zeros"]
    return {argument: formula}


def _roles(saved: Saved) -> Roles:
    return written_roles(saved["formula"], StoredRoles(*saved["roles"]), _further(saved))


def _to_version_4(saved: Saved) -> None:
    """Add what formats 1 to 3 lack, and record the defaults that their releases had."""
    saved.setdefault("zeros", None)
    saved["design"].setdefault("conventions", [[], [], []])
    saved["design"].setdefault("options", "{}")
    saved["accounting"].setdefault("groupings", [])
    roles = _roles(saved)
    saved["chosen"] = _islands_at_zero(saved, roles) | _periods_from_the_range(saved, roles)

    learned = dict(zip(roles.stateful, saved["design"]["states"], strict=True))
    for smooth in roles.formula.smooths:
        learned[smooth.basis].setdefault("fullest", [0.0] * len(smooth.margins))

    details = saved["details"]
    details["new_levels_at_zero"] = True
    details.setdefault("floor", 0.0)
    details.setdefault("spread", np.zeros((len(saved["v"]), len(saved["v"]))))
    if not saved["terms"] and family_for(roles, saved["family"], saved["link"]).is_linear:
        details.setdefault("deviance", saved["dispersion"] * details["df_resid"])


def _islands_at_zero(saved: Saved, roles: Roles) -> Saved:
    """Return the options under which an unscaled icar keeps its islands at 0, as it did."""
    graphs = {name: Neighbours(*graph) for name, graph in saved["graphs"]}
    chosen = {}
    for term in roles.formula.random:
        for name, part in term.named_parts.items():
            if "islands" in part.options and not part.options["scale"] and 0 in graphs[part.columns[0]].degrees:
                chosen[name] = {"islands": "zero"}
    return chosen


def _periods_from_the_range(saved: Saved, roles: Roles) -> Saved:
    """Return the options under which a cycle without a period runs from its lowest value to its highest, as it did."""
    learned = dict(zip(roles.stateful, saved["design"]["states"], strict=True))
    chosen = {}
    for smooth in roles.formula.smooths:
        margin = smooth.margins[0]
        period = learned[margin]["period"]
        if period is not None and margin.option("period") is None:
            chosen[smooth.name] = {"period": period}
    return chosen


def _to_version_5(saved: Saved) -> None:
    """Sort the one dictionary of details into records, list the further predictors, and give the findings codes."""
    saved["further"] = _further(saved)
    # "zeros" was the list of the argument's name, its formula, and the model's ridge and limits.
    _, _, saved["model"]["ridge"], saved["model"]["limits"] = saved.pop("zeros") or [None] * 4
    details = saved.pop("details")
    saved["setup"] = {
        "seed": details["seed"],
        "is_fixed": details["fixed"],
        "floor": details["floor"],
        "aliases": details.get("aliases"),
    }
    saved["estimation"] = _estimation(details)
    saved["uncertainty"] = _uncertainty(details)
    saved["residuals"] = {
        "df": details["df_resid"],
        "deviance": details.get("deviance"),
        "understatement": details.get("understated"),
    }
    saved["effect_means"] = {
        "shift": details.get("shift"),
        "skew": details.get("skew"),
        "new_levels_at_zero": details.get("new_levels_at_zero", False),
    }
    saved["mark"] = _named(details.get("mark"), "coef", "psi", "score", "information")
    saved["choice"] = _choice(details.get("chosen"))
    saved["moves"] = _renamed(details.get("moved"), "from", "method")
    saved["checks"] = _renamed(details.get("checks"), "sampled", "n_sampled")
    saved["provenance"] = details.get("record")
    for note in saved["notes"]:
        note["code"] = _code(note["text"])


def _named(values: list[Any] | None, *names: str) -> Saved | None:
    """Return a stored list as a dictionary under these names, or None if it is absent."""
    return None if values is None else dict(zip(names, values, strict=True))


def _renamed(part: Saved | None, old: str, new: str) -> Saved | None:
    """Rename one key of a part in place and return the part, or None if it is absent."""
    if part is not None:
        part[new] = part.pop(old)
    return part


def _estimation(details: Saved) -> Saved:
    """Return the fields of the record `Estimation`, from the details of format 4."""
    monte_carlo = None
    if "mc_error" in details:
        monte_carlo = {"error": details["mc_error"], "weights_ess": details["weights_ess"]}
    return {
        "blocks": details["blocks"],
        "distance": details.get("distance"),
        "llf_se": details.get("llf_se"),
        "n_nodes": details.get("nodes"),
        "temper": details.get("temper", 0.0),
        "term_without_maximum": details.get("held"),
        "monte_carlo": monte_carlo,
    }


def _uncertainty(details: Saved) -> Saved:
    """Return the fields of the record `Uncertainty`, from the details of format 4."""
    linearised = details.get("linearised")
    return {
        "cov_theta": details["spread"],
        "cov_beta_theta": details.get("between"),
        "linearised": None if linearised is None else linearised | {"is_plain_average": True},
        "residual_t": details.get("residual_t"),
        "sandwich": _sandwich(details.get("sandwich")),
        "coefficients_t": _named(details.get("t"), "df", "factor"),
        "effects_t": _named(details.get("effects_t"), "df", "factor"),
        "field_mean": _named(details.get("mean"), "direction", "variance", "df"),
    }


def _sandwich(flat: Saved | None) -> Saved | None:
    """Return the fields of the record `Sandwich`, whose correction format 4 stored among its other entries."""
    if flat is None:
        return None
    correction = None
    if "covariance" in flat:
        correction = {name: flat[name] for name in ("covariance", "root", "leverages", "unknown")}
        correction["n_others"] = flat["others"]
    return {"correction": correction, "seen_in": flat.get("seen_in"), "influence": flat.get("influence")}


def _choice(chosen: Saved | None) -> Saved | None:
    if chosen is None:
        return None
    return {"steps": chosen["steps"], "is_adapted": chosen.get("adapted", False), "llf_by": chosen.get("llf_by")}


def _code(sentence: str) -> str:
    """Return the code of a finding on aliased columns, which a refinement takes over. No other is ever asked for."""
    if re.match(r"Dropped [\d,]+ aliased columns", sentence):
        return "AliasedColumns"
    if "all but repeat other columns" in sentence:
        return "NearlyAliasedColumns"
    return ""
