"""Real data, against fits made independently."""

import numpy as np
import pytest

from tests.references import CASES, fit_case, r_name, rows_of, variances

BOUNDED = ("lambda", "phi", "rho", "correlation")


@pytest.mark.parametrize("case", CASES or [None], ids=lambda case: case and case["name"])
def test_reference_fit(case, shared):
    fit = fit_case(case)
    pql = case["method"].startswith("pql")
    assert fit.converged
    assert fit.nobs == case["n"]
    if pql:
        assert np.isnan(fit.llf)
    else:
        assert fit.llf == pytest.approx(case["loglik"], abs=0.002)
    assert set(map(r_name, fit.params.index)) == set(case["coef"])
    for name, estimate in fit.params.items():
        se = case["se"][r_name(name)]
        assert abs(estimate - case["coef"][r_name(name)]) <= (0.001 if pql else 0.01) * (se or fit.bse[name])
        assert se is None or fit.bse[name] == pytest.approx(se, rel=0.001 if pql else 0.01)
    found = variances(fit, case)
    for name, value in case["variance"].items():
        edge = name in case.get("boundary", ())
        if name in BOUNDED or edge:
            assert found[name].estimate == pytest.approx(value, abs=0.001 if pql else 0.005), name
        else:
            assert found[name].estimate == pytest.approx(value, rel=0.001 if pql else 0.01), name
        assert found[name].boundary == edge, name
    for random in case["random"]:
        if random["structure"] in ("iid", "leroux", "icar", "bym2"):
            effects = fit.ranef(random["group"])["estimate"].rename(str)
        elif "coordinates" in random:
            sites = rows_of(case).drop_duplicates(random["group"]).set_index(random["group"])
            at = list(sites[random["coordinates"]].itertuples(index=False, name=None))
            effects = fit.ranef()["estimate"].loc[at].set_axis(sites.index.astype(str))
        else:
            continue
        for level, value in case["random_effects"][random["group"]].items():
            assert effects[level] == pytest.approx(value, abs=2e-4 if pql else 2e-3)
