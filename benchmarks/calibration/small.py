"""Studies of up to 15,000 rows: maps, fields, smooths, and few groups. Each function takes a random generator."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

from benchmarks.calibration import Study
from benchmarks.shapes import costs
from bigglmm.workloads import LAMBDA, SIGMA2, leroux_draw, planar_graph

SLOPES = {"level": 0.2, "x": 0.3}
AREAS = 150


@cache
def geography():
    return planar_graph(np.random.default_rng(2006), AREAS)


def design(rng, levels, each):
    """Rows with a covariate of the level and one of the row, and what those add to the linear predictor."""
    area = np.repeat(np.arange(levels), each)
    rows = pd.DataFrame({"area": area, "level": rng.normal(size=levels)[area], "x": rng.normal(size=len(area))})
    return rows, (rows[list(SLOPES)] @ pd.Series(SLOPES)).to_numpy()


def respond(rng, family, eta):
    """Responses, with the family's arguments and its true parameters."""
    arguments, mean = {"family": family}, np.exp(eta)
    if family == "binomial":
        return rng.binomial(1, expit(eta)), arguments, {}
    if family == "poisson":
        return rng.poisson(mean), arguments, {}
    if family == "negative_binomial":
        return rng.poisson(mean * rng.gamma(2, 1 / 2, len(eta))), arguments, {(family, "size"): 2.0}
    if family == "tweedie":
        return costs(rng, mean, 2.0), arguments, {(family, "dispersion"): 2.0, (family, "power"): 1.5}
    if family == "gamma":
        return rng.gamma(2, mean / 2), arguments | {"link": "log"}, {(family, "dispersion"): 0.5}
    return eta + rng.normal(size=len(eta)), arguments, {(family, "dispersion"): 1.0}


def leroux_map(rng, family, intercept, each, inflated=False):
    edges = geography()[1]
    effects = leroux_draw(rng, AREAS, edges, SIGMA2, LAMBDA)
    rows, eta = design(rng, AREAS, each)
    rows["y"], arguments, parameters = respond(rng, family, intercept + eta + effects[rows.area])
    arguments |= {"formula": "y ~ level + x + leroux(area)", "graph": edges}
    coefficients = {"Intercept": intercept, **SLOPES}
    if inflated:
        rows["y"] *= rng.logistic(size=len(rows)) > -1 + 0.5 * rows.x
        arguments["zero_inflation"] = "~ x"
        coefficients |= {"inflate_Intercept": -1.0, "inflate_x": 0.5}
    return Study(rows, arguments, coefficients, {("leroux(area)", "sigma2"): SIGMA2, **parameters}, effects)


def grouped(rng, family, intercept, groups, each, variance):
    effects = rng.normal(0, variance**0.5, groups)
    rows, eta = design(rng, groups, each)
    rows["y"], arguments, parameters = respond(rng, family, intercept + eta + effects[rows.area])
    arguments["formula"] = "y ~ level + x + (1 | area)"
    parameters = {("(1 | area)", "sigma2"): variance, **parameters}
    return Study(rows, arguments, {"Intercept": intercept, **SLOPES}, parameters, effects)


def matern_field(rng):
    points = geography()[0][:100]
    distance = cdist(points, points) / 8
    effects = np.linalg.cholesky(0.5 * (1 + distance) * np.exp(-distance)) @ rng.normal(size=100)
    rows, eta = design(rng, 100, 4)
    rows[["east", "north"]], rows["n"] = points[rows.area], 15
    rows["y"] = rng.binomial(15, expit(-0.5 + eta + effects[rows.area]))
    arguments = {"formula": "y ~ level + x + matern(east, north)", "family": "binomial", "trials": "n"}
    parameters = {("matern(east, north)", "sigma2"): 0.5}
    return Study(rows, arguments, {"Intercept": -0.5, **SLOPES}, parameters, effects[np.argsort(points[:, 0])])


def with_smooths(rng):
    """One curve is drawn from its own model, as the effects are: an integrated random walk. The other is fixed.

    The walk has 40 knots, as a tenth of its errors' variance would lie between 20, where no band can allow for it.
    """
    effects, grid = rng.normal(0, 0.5, 100), np.linspace(0, 1, 1000)
    rows, eta = design(rng, 100, 10)
    walk = 25 * rng.normal(size=1000).cumsum().cumsum() / 1000**1.5
    walk -= np.polyval(np.polyfit(grid, walk, 1), grid)
    bump = 0.6 * np.sin(2 * np.pi * grid) + 0.8 * np.exp(-40 * (grid - 0.7) ** 2)
    for name, curve in (("u", walk), ("w", bump)):
        rows[name] = rng.random(1000)
        values = np.interp(rows[name], grid, curve)
        rows[f"f({name})"] = values - values.mean()
    rows["y"] = rng.poisson(np.exp(0.5 + eta + rows["f(u)"] + rows["f(w)"] + effects[rows.area]))
    arguments = {"formula": "y ~ level + x + s(u, k=40) + s(w, k=20) + (1 | area)", "family": "poisson"}
    parameters = {("(1 | area)", "sigma2"): 0.25}
    return Study(rows, arguments, {"Intercept": 0.5, **SLOPES}, parameters, effects, curves=("u", "w"))


def in_space_and_time(rng, intercept, interaction_sd, steps=8):
    """A type IV interaction with one count for each area and period. The effects are its sums with the main ones."""
    edges = geography()[1]
    adjacency = np.zeros((AREAS, AREAS))
    adjacency[tuple(edges.T)] = 1
    adjacency += adjacency.T
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(1)) - adjacency)
    space = (vectors[:, 1:] / np.sqrt(values[1:])) @ vectors[:, 1:].T  # symmetric, so free of the basis
    time = np.linalg.pinv(np.diff(np.eye(steps), axis=0))
    effects = 0.6 * space @ rng.normal(size=(AREAS, 1)) + 0.15 * time @ rng.normal(size=steps - 1)
    effects = (effects + interaction_sd * space @ rng.normal(size=(AREAS, steps - 1)) @ time.T).ravel()
    rows, eta = design(rng, AREAS, steps)
    rows["t"] = np.tile(np.arange(steps), AREAS)
    rows["y"] = rng.poisson(np.exp(intercept + eta + effects))
    arguments = {"formula": "y ~ level + x + icar(area) * rw1(t)", "family": "poisson", "graph": edges}
    parameters = {("icar(area)", "sigma2"): 0.36, ("icar(area):rw1(t)", "sigma2"): interaction_sd**2}
    return Study(rows, arguments, {"Intercept": intercept, **SLOPES}, parameters, effects, with_main_effects=True)


SETTINGS = {
    "rare": partial(leroux_map, family="poisson", intercept=-0.7, each=10),
    "overdispersed": partial(leroux_map, family="negative_binomial", intercept=1.5, each=10),
    "binomial": partial(leroux_map, family="binomial", intercept=-0.5, each=100),
    "inflated": partial(leroux_map, family="negative_binomial", intercept=1.0, each=20, inflated=True),
    "tweedie": partial(leroux_map, family="tweedie", intercept=-0.5, each=10),
    "matern": matern_field,
    "pairs": partial(grouped, family="binomial", intercept=-0.5, groups=400, each=2, variance=2.0),
    "patients": partial(grouped, family="binomial", intercept=-0.5, groups=400, each=4, variance=2.0),
    "smooth": with_smooths,
    "spacetime": partial(in_space_and_time, intercept=2.0, interaction_sd=0.25),
    "sparse-spacetime": partial(in_space_and_time, intercept=0.0, interaction_sd=1.0),
    "six-gaussian": partial(grouped, family="gaussian", intercept=0.0, groups=6, each=10, variance=1.0),
    "eight-counts": partial(grouped, family="poisson", intercept=1.0, groups=8, each=20, variance=0.3),
    "ten-binary": partial(grouped, family="binomial", intercept=-0.5, groups=10, each=40, variance=1.0),
}
