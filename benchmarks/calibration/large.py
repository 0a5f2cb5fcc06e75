"""Studies of 120,000 to a million rows in small groups, where PQL and Laplace are many standard errors off."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.calibration import Study
from benchmarks.calibration.small import SLOPES, design, grouped, respond
from bigglmm.workloads import LAMBDA, SIGMA2, leroux_draw, planar_graph


def with_a_slope(rng, groups=20_000):
    rows, eta = design(rng, groups, 8)
    intercepts, slopes = rng.normal(0, 1, groups), rng.normal(0, 0.5**0.5, groups)
    rows["y"], arguments, _ = respond(rng, "binomial", -0.5 + eta + intercepts[rows.area] + slopes[rows.area] * rows.x)
    parameters = {("(1 + x | area)", "sigma2[Intercept]"): 1.0, ("(1 + x | area)", "sigma2[x]"): 0.5}
    return Study(
        rows, arguments | {"formula": "y ~ level + x + (1 + x | area)"}, {"Intercept": -0.5, **SLOPES}, parameters
    )


def beside(rng, family, persons, each, upper, term):
    """Persons of a few rows, whose variance is 1 for binary rows and 0.5 for counts, beside a second term.

    `upper` takes the generator and each row's person. It gives each row's level, the levels' effects, their true
    variance, and any further arguments of the fit.
    """
    variance = 1.0 if family == "binomial" else 0.5
    rows, eta = design(rng, persons, each)
    rows = rows.rename(columns={"area": "person"})
    rows["upper"], effects, upper_variance, more = upper(rng, rows.person.to_numpy())
    eta = -0.5 + eta + rng.normal(0, variance**0.5, persons)[rows.person] + effects[rows.upper]
    rows["y"], arguments, _ = respond(rng, family, eta)
    arguments |= {"formula": f"y ~ level + x + (1 | person) + {term}", **more}
    parameters = {("(1 | person)", "sigma2"): variance, (term, "sigma2"): upper_variance}
    return Study(rows, arguments, {"Intercept": -0.5, **SLOPES}, parameters)


def nests(rng, person, size, variance):
    return person // size, rng.normal(0, variance**0.5, person.max() // size + 1), variance, {}


def items(rng, person):
    return rng.integers(500, size=len(person)), rng.normal(0, 0.5, 500), 0.25, {}


def areas(rng, person):
    edges = planar_graph(np.random.default_rng(2006), 400)[1]
    return person % 400, leroux_draw(rng, 400, edges, SIGMA2, LAMBDA), SIGMA2, {"graph": pd.DataFrame(edges)}


ONE_GROUPING = {
    "large-binary": partial(grouped, family="binomial", intercept=-0.5, groups=100_000, each=10, variance=0.5),
    "large-rare": partial(grouped, family="poisson", intercept=-2.0, groups=200_000, each=4, variance=1.0),
    "large-gamma": partial(grouped, family="gamma", intercept=1.0, groups=30_000, each=5, variance=0.5),
    "large-overdispersed": partial(
        grouped, family="negative_binomial", intercept=0.0, groups=25_000, each=6, variance=0.5
    ),
    "large-tweedie": partial(grouped, family="tweedie", intercept=-0.5, groups=40_000, each=4, variance=0.5),
    "large-slope": with_a_slope,
}
_GROUPS = "(1 | upper)"
SEVERAL_TERMS = {
    "hospitals": partial(
        beside, family="binomial", persons=40_000, each=4, upper=partial(nests, size=200, variance=0.1), term=_GROUPS
    ),
    "households": partial(
        beside, family="binomial", persons=39_000, each=4, upper=partial(nests, size=3, variance=0.5), term=_GROUPS
    ),
    "crossed": partial(beside, family="binomial", persons=20_000, each=8, upper=items, term=_GROUPS),
    "persons-in-areas": partial(beside, family="poisson", persons=40_000, each=4, upper=areas, term="leroux(upper)"),
    "rows-in-areas": partial(beside, family="poisson", persons=150_000, each=1, upper=areas, term="leroux(upper)"),
}
