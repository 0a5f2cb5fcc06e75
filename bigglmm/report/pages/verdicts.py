"""The report's checks, each in plain words: what was found, what it means, and what to do."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from bigglmm.inference.evidence import checked_column
from bigglmm.report import charts
from bigglmm.report.drawing import Chart
from bigglmm.report.text import paragraph
from bigglmm.results.diagnostics.checks import checks_of, quantile_ranks
from bigglmm.results.diagnostics.flags import ALARM, is_binary, share_of_df_used
from bigglmm.system.records import Checks, Test
from bigglmm.system.solution import Solution

TITLES = {
    "dispersion": "Dispersion",
    "zeros": "Zeros",
    "moran": "Moran's I",
    "residuals": "Residuals",
    "calibration": "Observed against expected",
}
_NONE = (
    "This fit holds no checks: it was stored without them, or its estimates were too wild to judge. To get them, call "
    "fit.diagnose(data=rows), or fit it again."
)


class _Verdict(NamedTuple):
    """found: empty if the check does not apply, and then `meaning` says why."""

    found: str
    meaning: str


def _dispersion(solution: Solution, test: Test) -> _Verdict:
    ratio, family = test["figures"]["ratio"], solution.model.family
    if is_binary(solution):
        return _Verdict("", "A response of 0 or 1 has its variance set by its mean, so there is nothing to test.")
    if family.has_scale and not solution.setup.is_fixed[solution.space.n_covariance] and not test["flag"]:
        return _Verdict("", "This family estimates its dispersion from the rows, and the intervals allow for it.")
    found = f"The rows vary {ratio:.2f} times as much as the model says."
    if solution.model.design.roles.cluster is not None:
        return _Verdict(found, "The coefficients' robust intervals allow for that; those of the levels do not.")
    if ratio < 0.8:
        usual = " That is usual with so few rows for each effect." * (share_of_df_used(solution, 0) > 0.1)
        return _Verdict(found, f"Below 1 the intervals err on the wide side.{usual}")
    return _Verdict(found, "Near 1 the intervals are as wide as they should be. Well above it they are too narrow.")


def _zeros(solution: Solution, test: Test | None) -> _Verdict:
    if test is None or is_binary(solution):
        has = solution.model.family.has_zeros
        cause = "Each 0 of this response is fitted as such" if has else "This family has no zeros of its own"
        return _Verdict(
            "", f"{cause if solution.model.family.has_likelihood else 'A quasi family gives no chance of a 0'}."
        )
    meaning = (
        "Too many would mean that some rows could never have had an event, or that the rows vary more than allowed."
    )
    if not (own := test["figures"]):
        return _Verdict("Many responses are exactly 0.", "This family expects none.")
    return _Verdict(f"{own['observed']:,.0f} responses are 0, and the model expects {own['expected']:,.0f}.", meaning)


def _moran(solution: Solution, test: Test | None) -> _Verdict:
    if test is None:
        cause = (
            "The areas are too few"
            if any(own.setting.graphs for own in solution.model.terms)
            else "The model has no graph"
        )
        return _Verdict(
            "", f"{cause}. To test whether neighbours' residuals are alike, call fit.diagnose(by=, graph=)."
        )
    own = test["figures"]
    found = f"The residuals of neighbours in {checked_column(solution.model)} correlate by {own['I']:z.2f}."
    return _Verdict(
        found, "Well above 0, a pattern in space is left over. Below 0 is usual once a spatial term is fitted."
    )


def _residuals(solution: Solution, test: Test | None) -> _Verdict:
    if test is None:
        return _Verdict("", "A quasi family has no distribution to hold the rows against.")
    own = test["figures"]
    rows = f"{own['rows']:,.0f} {'sampled ' * (own['rows'] < solution.accounting['used'])}rows"
    found = f"Of {rows}, {own['within']:.1%} lie in the range where the model puts 95%."
    return _Verdict(found, "Long tails or a skew would point to errors in the data, or to the wrong family.")


def _calibration(solution: Solution, test: Test | None) -> _Verdict:
    if test is None:
        return _Verdict("", "The fixed terms, or the rows, are too few to form groups.")
    own = test["figures"]
    found = (
        f"In {own['groups']:.0f} groups of rows, from low predictions to high, the observed means are at most "
        f"{own['z']:.1f} standard deviations off a straight line through the expected."
    )
    return _Verdict(found, "A bend that is both sure and large would mean a missing curve or interaction.")


def flagged(solution: Solution) -> dict[str, str]:
    """By title."""
    checks = checks_of(solution)
    tests = {} if checks is None else checks.tests
    return {title: tests[name]["flag"] for name, title in TITLES.items() if name in tests and tests[name]["flag"]}


def _remedy(name: str, test: Test, spent: float) -> str:
    counted = name in ("dispersion", "zeros", "moran")
    if flag := test["flag"]:  # their first sentences repeat what was found
        return f"<strong>{escape(flag.partition('. ')[2] if counted else flag)}</strong>"
    if counted and test["figures"]["z"] > 2.5 and test["figures"].get("ratio", 2) > 1.05:
        return "It is on the high side, though not surely so. Comparing with a wider model would settle it."
    if name != "moran" and test["figures"].get("z", 0) < -ALARM and spent < 0.1:
        return "It is surely lower than this family gives. A quasi family, or a hurdle, may suit the rows better."
    return "Nothing needs doing."


def verdicts(solution: Solution) -> str:
    if (checks := checks_of(solution)) is None:
        return paragraph(_NONE)
    items, tests = [], checks.tests
    each = _dispersion(solution, tests["dispersion"]), _zeros(solution, tests.get("zeros"))
    rest = (
        own(solution, tests.get(name))
        for name, own in zip(list(TITLES)[2:], (_moran, _residuals, _calibration), strict=True)
    )
    for (name, title), (found, meaning) in zip(TITLES.items(), (*each, *rest), strict=True):
        flag = tests[name]["flag"] if name in tests else ""
        state, word = ("failed", "Flagged") if flag else ("passed", "Passed") if found else ("idle", "Does not apply")
        remedy = _remedy(name, tests[name], share_of_df_used(solution, 0)) if found or flag else ""
        text = f"{escape(' '.join([found, meaning]))} {remedy}".strip()
        items.append(f'<li class="{state}"><h3>{escape(title)} <span>{word}</span></h3><p>{text}</p></li>')
    doubt = "The fit did not converge, so these judge only where it stopped." * (not solution.converged)
    doubt += " The rows of a level with an infinite estimate have no say in them." * bool(
        solution.model.design.infinite
    )
    if is_binary(solution):
        doubt += " A response of 0 or 1 shows few faults, so a pass says little. Compare with wider models."
    return f'{paragraph(doubt.strip())}<ul class="checks">{"".join(items)}</ul>'


def charts_of(checks: Checks | None) -> Iterator[Chart]:
    if checks and "residuals" in checks.tests:
        n = int(checks.tests["residuals"]["figures"]["rows"])
        yield charts.residuals(checks.quantiles, quantile_ranks(n, len(checks.quantiles)), n)
    if checks and "calibration" in checks.tests:
        yield charts.calibration(checks.groups)
