"""Findings are known by their kinds, and reach the user as sentences."""

import pickle

import pytest

import bigglmm
from bigglmm.findings import warnings_first
from bigglmm.findings.convergence import RoundingError
from bigglmm.findings.inference import Overdispersion
from tests.helpers import study


def test_a_warning_carries_its_finding():
    with pytest.warns(bigglmm.BigGLMMWarning) as caught:
        fit = bigglmm.fit("y ~ x", study(1500), family="poisson")
    [warning] = [record.message for record in caught]
    assert warning.finding.is_a(Overdispersion)
    assert warning.finding.code == "Overdispersion"
    assert warning.finding.dispersion > 1.3
    assert fit.notes == [str(warning)]
    assert pickle.loads(pickle.dumps(warning)).finding == warning.finding


def test_findings_that_say_the_same_are_told_once_and_after_the_warnings():
    warning = Overdispersion(2.0, ("quasipoisson",), can_be_robust=True)
    ordered = warnings_first([RoundingError(0.011), RoundingError(0.012), warning, RoundingError(0.03)])
    assert [finding.code for finding in ordered] == ["Overdispersion", "RoundingError", "RoundingError"]
