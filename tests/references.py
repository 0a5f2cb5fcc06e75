"""The shared reference fits, in this package's terms."""

import json

import pandas as pd

import bigglmm
from tests.conftest import DATA

CASES = json.loads((DATA / "references.json").read_text()) if DATA.is_dir() else []


def _term(random):
    group, kind = random["group"], random["structure"]
    if kind in ("matern", "spherical"):
        nu = f", nu={random['smoothness']}" if kind == "matern" else ""
        return f"{kind}({', '.join(random['coordinates'])}{nu}, nugget={random['nugget']})"
    if kind == "unstructured":
        return f"(1 + {random['terms'][1]} | {group})"
    if kind == "ar1":
        return f"ar1({random['time']}, by={group})"
    if kind == "icar":
        return f'icar({group}, islands="zero")'
    return f"(1 | {group})" if kind == "iid" else f"{kind}({group})"


def rows_of(case):
    rows = pd.read_csv(DATA / case["data"] / "rows.csv")
    for name in case["factors"]:
        rows[name] = rows[name].astype(str)
    return rows


def fit_case(case, **options):
    offset = [f"offset({case['offset']})"] if case["offset"] else []
    formula = " + ".join([case["fixed"], *offset, *map(_term, case["random"])])
    edges = case["random"][0].get("edges")
    quasi = "quasi" * (case.get("dispersion") == "estimated")
    arguments = {
        "family": quasi + case["family"],
        "link": case["link"],
        "graph": DATA / case["data"] / edges if edges else None,
        "trials": case["trials"],
        "method": case["method"].split("_")[0],
        "reml": case["method"].endswith("reml"),
    }
    return bigglmm.fit(formula, rows_of(case), **arguments | options)


def case_named(name):
    return next(case for case in CASES if case["name"] == name)


def r_name(name):
    return "(Intercept)" if name == "Intercept" else name.replace("[T.", "").replace("]", "").replace(" ", "")


def variances(fit, case):
    """By the references' names."""
    found = {}
    for row in fit.variance.itertuples():
        name = {"size": "theta", "sigma2[Intercept]": "sigma2_intercept"}.get(row.parameter, row.parameter)
        name = "correlation" if name.startswith("corr[") else name.replace("[", "_").rstrip("]")
        if name == "sigma2" and len(case["random"]) > 1:
            name += "_" + row.term[5:-1]
        found[name] = row
    return found
