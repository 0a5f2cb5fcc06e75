"""What `check` says once an argument has been refused."""

import bigglmm
from tests.helpers import study


def test_a_family_that_takes_no_hurdle_is_the_only_problem():
    report = bigglmm.check("y ~ x + (1 | h)", study(), family="tweedie", hurdle="~ x")
    assert len(report.problems) == 1 and "tweedie" in report.problems[0].lower()
    assert report.notes == [] and report.facts["Rows used"] == 600


def test_the_columns_of_a_refused_hurdle_are_still_checked():
    report = bigglmm.check("y ~ x", study(), family="tweedie", hurdle="~ absent")
    assert len(report.problems) == 2 and "'absent'" in report.problems[1]
