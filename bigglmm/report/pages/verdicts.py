"""The report's checks, each in plain words: what was found, what it means, and what to do."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

from bigglmm.inference.evidence import checked_column
from bigglmm.report import charts
from bigglmm.report.drawing import Chart
from bigglmm.results.diagnostics.checks import checks_of, quantile_ranks
from bigglmm.results.diagnostics.flags import ALARM, is_binary, share_of_df_used
from bigglmm.system.records import Checks, Test
from bigglmm.system.solution import Solution

_TITLES = {
    "dispersion": "Dispersion",
    "zeros": "Zeros",
    "moran": "Moran's I",
    "residuals": "Residuals",
    "calibration": "Observed against expected",
}
_TESTS_OF_EXCESS = ("dispersion", "zeros", "moran")  # a large z means too much, and the flag begins with the figures
_SUSPECT_Z = 2.5  # from which a check that passed is called high
_SLIGHT_RATIO = 1.05  # up to which a dispersion is not called high, however sure it is
_LOW_RATIO = 0.8
_MUCH_DF_USED = 0.1  # the effects' share of the degrees of freedom, from which the residuals are expected to be small


class Verdict(NamedTuple):
    """One check as the report tells it. One that is "idle" does not apply, and has no advice."""

    title: str
    state: Literal["failed", "passed", "idle"]
    text: str
    advice: str


class _Explanation(NamedTuple):
    """What a check found, and what that means. `result` is empty if it does not apply, and `meaning` then says why."""

    result: str
    meaning: str


def _not_applicable(reason: str) -> _Explanation:
    return _Explanation("", reason)


def _dispersion(solution: Solution, test: Test) -> _Explanation:
    if is_binary(solution):
        return _not_applicable("A response of 0 or 1 has its variance set by its mean, so there is nothing to test.")
    is_estimated = solution.model.family.has_scale and not solution.setup.is_fixed[solution.space.n_covariance]
    if is_estimated and not test["flag"]:
        return _not_applicable("This family estimates its dispersion from the rows, and the intervals allow for it.")
    ratio = test["figures"]["ratio"]
    if solution.model.design.roles.cluster is not None:
        meaning = "The coefficients' robust intervals allow for that; those of the levels do not."
    elif ratio < _LOW_RATIO:
        meaning = "Below 1 the intervals err on the wide side."
        if share_of_df_used(solution, 0) > _MUCH_DF_USED:
            meaning += " That is usual with so few rows for each effect."
    else:
        meaning = "Near 1 the intervals are as wide as they should be. Well above it they are too narrow."
    return _Explanation(f"The rows vary {ratio:.2f} times as much as the model says.", meaning)


def _zeros(solution: Solution, test: Test | None) -> _Explanation:
    family = solution.model.family
    if test is None or is_binary(solution):
        if not family.has_likelihood:
            return _not_applicable("A quasi family gives no chance of a 0.")
        if family.has_zeros:
            return _not_applicable("Each 0 of this response is fitted as such.")
        return _not_applicable("This family has no zeros of its own.")
    figures = test["figures"]
    if not figures:
        return _Explanation("Many responses are exactly 0.", "This family expects none.")
    return _Explanation(
        f"{figures['observed']:,.0f} responses are 0, and the model expects {figures['expected']:,.0f}.",
        "Too many would mean that some rows could never have had an event, or that the rows vary more than allowed.",
    )


def _moran(solution: Solution, test: Test | None) -> _Explanation:
    if test is None:
        has_graph = any(structure.setting.graphs for structure in solution.model.terms)
        cause = "The areas are too few" if has_graph else "The model has no graph"
        remedy = "To test whether neighbours' residuals are alike, call fit.diagnose(by=, graph=)."
        return _not_applicable(f"{cause}. {remedy}")
    return _Explanation(
        f"The residuals of neighbours in {checked_column(solution.model)} correlate by {test['figures']['I']:z.2f}.",
        "Well above 0, a pattern in space is left over. Below 0 is usual once a spatial term is fitted.",
    )


def _residuals(solution: Solution, test: Test | None) -> _Explanation:
    if test is None:
        return _not_applicable("A quasi family has no distribution to hold the rows against.")
    figures = test["figures"]
    rows = "sampled rows" if figures["rows"] < solution.accounting["used"] else "rows"
    return _Explanation(
        f"Of {figures['rows']:,.0f} {rows}, {figures['within']:.1%} lie in the range where the model puts 95%.",
        "Long tails or a skew would point to errors in the data, or to the wrong family.",
    )


def _calibration(test: Test | None) -> _Explanation:
    if test is None:
        return _not_applicable("The fixed terms, or the rows, are too few to form groups.")
    figures = test["figures"]
    return _Explanation(
        f"In {figures['groups']:.0f} groups of rows, from low predictions to high, the observed means are at most "
        f"{figures['z']:.1f} standard deviations off a straight line through the expected.",
        "A bend that is both sure and large would mean a missing curve or interaction.",
    )


def _advice_after_a_pass(solution: Solution, name: str, figures: dict[str, float]) -> str:
    is_slight = "ratio" in figures and not figures["ratio"] > _SLIGHT_RATIO
    if name in _TESTS_OF_EXCESS and figures["z"] > _SUSPECT_Z and not is_slight:
        return "It is on the high side, though not surely so. Comparing with a wider model would settle it."
    if name != "moran" and figures.get("z", 0) < -ALARM and share_of_df_used(solution, 0) < _MUCH_DF_USED:
        return "It is surely lower than this family gives. A quasi family, or a hurdle, may suit the rows better."
    return "Nothing needs doing."


def _verdict(solution: Solution, name: str, test: Test | None, explanation: _Explanation) -> Verdict:
    title = _TITLES[name]
    text = " ".join(explanation).strip()
    if test is not None and test["flag"]:
        advice = test["flag"]
        if name in _TESTS_OF_EXCESS:  # the first sentence would repeat the result
            _, _, advice = advice.partition(". ")
        return Verdict(title, "failed", text, advice)
    if test is None or not explanation.result:
        return Verdict(title, "idle", text, "")
    return Verdict(title, "passed", text, _advice_after_a_pass(solution, name, test["figures"]))


def verdicts(solution: Solution) -> list[Verdict]:
    """Return the verdict of every check, or none at all if the fit holds no checks."""
    checks = checks_of(solution)
    if checks is None:
        return []
    tests = checks.tests
    explanations = {
        "dispersion": _dispersion(solution, tests["dispersion"]),
        "zeros": _zeros(solution, tests.get("zeros")),
        "moran": _moran(solution, tests.get("moran")),
        "residuals": _residuals(solution, tests.get("residuals")),
        "calibration": _calibration(tests.get("calibration")),
    }
    return [_verdict(solution, name, tests.get(name), explanation) for name, explanation in explanations.items()]


def caveats(solution: Solution) -> str:
    """Return what limits the worth of a fit's checks, or an empty text."""
    sentences = []
    if not solution.converged:
        sentences.append("The fit did not converge, so these judge only where it stopped.")
    if solution.model.design.infinite:
        sentences.append("The rows of a level with an infinite estimate have no say in them.")
    if is_binary(solution):
        sentences.append("A response of 0 or 1 shows few faults, so a pass says little. Compare with wider models.")
    return " ".join(sentences)


def flagged(solution: Solution) -> list[str]:
    """Return the titles of the checks that failed."""
    checks = checks_of(solution)
    if checks is None:
        return []
    return [title for name, title in _TITLES.items() if name in checks.tests and checks.tests[name]["flag"]]


def charts_of(checks: Checks | None) -> Iterator[Chart]:
    """Yield the charts of the checks that have one."""
    if checks is None:
        return
    if "residuals" in checks.tests:
        n_rows = int(checks.tests["residuals"]["figures"]["rows"])
        yield charts.residuals(checks.quantiles, quantile_ranks(n_rows, len(checks.quantiles)), n_rows)
    if "calibration" in checks.tests:
        yield charts.calibration(checks.groups)
