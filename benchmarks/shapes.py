"""Simulated studies of ordinary shapes, each in ten files of rows in no particular order."""

import json
import shutil
import sys
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import Workload, bench_dir
from bigglmm.workloads import LAMBDA, SIGMA2, leroux_draw, planar_graph

FILES = 10


@dataclass
class Shape:
    """draw(rng, n) gives the columns of n rows. truth: some coefficients, and variances as "sigma2 of term"."""

    model: dict
    draw: object
    truth: dict
    rows: int = 10_000_000
    edges: object = field(default=None, repr=False)


def binary(rng, eta):
    return (rng.logistic(size=len(eta)) < eta).astype(np.int8)


def areas_of(rng, areas, components=1):
    """The edges of a map in some separate parts, and a Leroux field on it."""
    size = areas // components
    edges = np.vstack([planar_graph(rng, size)[1] + part * size for part in range(components)])
    return edges, leroux_draw(rng, size * components, edges, SIGMA2, LAMBDA)


def covariates(rng, groups=2000, columns=30):
    b, beta = rng.normal(0, 0.5, groups), np.linspace(-0.2, 0.2, columns)

    def draw(rng, n):
        x, g = rng.normal(size=(columns, n)), rng.integers(0, groups, n)
        return {"y": binary(rng, -1 + beta @ x + b[g]), "g": g} | {f"x{j}": own for j, own in enumerate(x)}

    formula = "y ~ " + " + ".join(f"x{j}" for j in range(columns)) + " + (1 | g)"
    return Shape({"formula": formula, "family": "binomial"}, draw, {"x0": -0.2, "sigma2 of (1 | g)": 0.25})


def costs(rng, mu, phi, power=1.5):
    """Tweedie amounts."""
    claims = rng.poisson(mu ** (2 - power) / (phi * (2 - power)))
    return rng.gamma(claims * (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1))


def tariff(rng, areas=3000, amounts=False):
    edges, b = areas_of(rng, areas)
    effects = [rng.normal(0, 0.2, size) for size in (2, 3, 5, 8, 12, 20, 30, 50)]

    def draw(rng, n):
        area, age, exposure = rng.integers(0, areas, n), rng.uniform(18, 90, n), rng.uniform(0.05, 1, n)
        rows, eta = {"area": area, "age": age, "exposure": exposure}, -2 + b[area] + ((age - 55) / 40) ** 2
        for j, own in enumerate(effects):
            codes = rng.integers(0, len(own), n).astype(np.int32)
            rows[f"f{j}"] = pa.DictionaryArray.from_arrays(codes, [f"c{k:02}" for k in range(len(own))])
            eta += own[codes]
        mu = exposure * np.exp(eta)
        return rows | {"y": costs(rng, 2000 * mu, 200) if amounts else rng.poisson(mu)}

    formula = "y ~ f0 + f1 + f2 * f3 + f4 + f5 + f6 + f7 + bs(age, df=6) + offset(log(exposure)) + leroux(area)"
    truth = {"f0[T.c01]": effects[0][1] - effects[0][0], "sigma2 of leroux(area)": SIGMA2}
    if amounts:
        model = {"formula": formula, "family": "tweedie", "method": "laplace"}
        return Shape(model, draw, truth | {"power of tweedie": 1.5, "dispersion of tweedie": 200}, edges=edges)
    return Shape({"formula": formula, "family": "poisson"}, draw, truth, edges=edges)


def zeros(rng, groups=2000, amounts=False):
    """Overdispersed counts with structural zeros, or Tweedie amounts."""
    b = rng.normal(0, 0.5, groups)

    def draw(rng, n):
        x, z, f, g = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 5, n), rng.integers(0, groups, n)
        mu, rows = (
            np.exp(0.5 + 0.3 * x - 0.2 * z + 0.1 * f + b[g]),
            {"x": x, "z": z, "f": np.array([*"abcde"])[f], "g": g},
        )
        if amounts:
            return rows | {"y": costs(rng, mu, 2)}
        return rows | {"y": rng.poisson(mu * rng.gamma(2, 0.5, n)) * (rng.logistic(size=n) > -1 + 0.5 * z)}

    model = {"family": "tweedie"} if amounts else {"family": "negative_binomial", "zero_inflation": "~ z"}
    model |= {"formula": "y ~ x + z + f + (1 | g)", "method": "laplace"}
    return Shape(model, draw, {"x": 0.3, "sigma2 of (1 | g)": 0.25}, 200_000)


def slopes(rng, groups=1_000_000):
    b = rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 0.25]], groups).T

    def draw(rng, n):
        x, g = rng.normal(size=n), rng.integers(0, groups, n)
        return {"y": 2 + b[0, g] + (0.3 + b[1, g]) * x + rng.normal(size=n), "x": x, "g": g}

    model = {"formula": "y ~ x + (1 + x | g)", "family": "gaussian", "reml": True}
    return Shape(model, draw, {"x": 0.3, "sigma2[x] of (1 + x | g)": 0.25})


def groups_of(family, formula, effects, codes, **model):
    """A slope, and an intercept for each of some columns. codes(rng, n): those columns."""

    def draw(rng, n):
        x, rows = rng.normal(size=n), codes(rng, n)
        eta = -1 + 0.3 * x + sum(b[rows[name]] for name, b in effects.items())
        return rows | {"x": x, "y": binary(rng, eta) if family == "binomial" else rng.poisson(np.exp(eta))}

    return Shape({"formula": formula, "family": family, "method": "laplace", **model}, draw, {"x": 0.3})


def patients(rng, groups=1_000_000, text=False, exact=False):
    effects = {"g": rng.normal(0, 0.8, groups)}
    shape = groups_of("binomial", "y ~ x + (1 | g)", effects, lambda rng, n: {"g": rng.integers(0, groups, n)})
    if exact:
        shape.model["method"], shape.truth["sigma2 of (1 | g)"] = "quadrature", 0.64
    if text:
        ids, numbered = pa.array([f"P{j * 7919 % 10**9:09}" for j in range(groups)]), shape.draw
        shape.draw = lambda rng, n: (rows := numbered(rng, n)) | {"g": ids.take(rows["g"])}
    return shape


def nested(rng, groups=1_000_000):
    def codes(rng, n):
        return {"c": (c := rng.integers(0, groups, n)), "b": c // 100, "a": c * 100 // groups}

    effects = {"a": rng.normal(0, 0.3, 100), "b": rng.normal(0, 0.4, groups // 100), "c": rng.normal(0, 0.5, groups)}
    return groups_of("poisson", "y ~ x + (1 | a) + (1 | b) + (1 | c)", effects, codes)


def crossed(rng, levels=200_000, rows=10_000_000):
    effects = {"a": rng.normal(0, 0.5**0.5, levels), "b": rng.normal(0, 0.5, levels // 10)}

    def codes(rng, n):
        return {name: rng.integers(0, len(b), n) for name, b in effects.items()}

    shape = groups_of("binomial", "y ~ x + (1 | a) + (1 | b)", effects, codes)
    shape.rows = rows
    return shape


def over_time(rng, formula, areas, weeks, components=1, order=1):
    """Counts with an effect of each area, of each week, and a walk or noise within each area."""
    edges, b = areas_of(rng, areas, components)
    own = rng.normal(0, (0.2, 0.2 * (20 / weeks) ** 0.5, 0.05 * (20 / weeks) ** 1.5)[order], (len(b), weeks))
    for _ in range(order):
        own = own.cumsum(1)
        own -= own.mean(1)[:, None]
    eta = b[:, None] + 0.3 * np.sin(np.arange(weeks) / 8) + own

    def draw(rng, n):
        area, week, x = rng.integers(0, len(b), n), rng.integers(0, weeks, n), rng.normal(size=n)
        return {"y": rng.poisson(np.exp(0.3 * x + eta[area, week])), "x": x, "area": area, "week": week}

    areal = any(name in formula for name in ("bym2", "icar", "leroux"))
    model = {"formula": formula, "family": "poisson", "method": "laplace"}
    return Shape(model, draw, {"x": 0.3}, edges=edges if areal else None)


def weekly(rng, areas=3000):
    return over_time(rng, "y ~ x + bym2(area) + rw2(week) + (1 | area:week)", areas, 104, order=0)


def walks(rng, order=1, areas=2000, steps=20, rows=40_000):
    shape = over_time(rng, f"y ~ x + (1 | area) + rw{order}(week, by=area)", areas, steps, order=order)
    shape.rows = rows
    return shape


def maps(rng, term="leroux", areas=3000, components=1):
    return over_time(rng, f"y ~ x + {term}(area)", areas, 1, components, order=0)


def factor(rng, levels=50_000):
    shape, effects = maps(rng, areas=591), rng.normal(0, 0.3, levels)

    def draw(rng, n):
        rows, f = shape.draw(rng, n), rng.integers(0, levels, n)
        return rows | {"f": f, "y": rng.poisson(np.exp(effects[f])) + rows["y"]}

    return Shape({"formula": "y ~ x + C(f) + leroux(area)", "family": "poisson"}, draw, {}, edges=shape.edges)


def smooths(rng, areas=500):
    b = rng.normal(0, 0.3, areas)

    def draw(rng, n):
        (a, u, v), area = rng.random((3, n)), rng.integers(0, areas, n)
        rows = {"a": a, "b": rng.normal(size=n), "c": rng.gamma(4, size=n), "u": u, "v": v, "area": area}
        eta = (
            0.4 * np.sin(5 * a) + 0.3 * np.tanh(rows["b"]) + 0.3 * np.log1p(rows["c"]) + 0.5 * np.sin(2 * u + 2 * u * v)
        )
        return rows | {"y": rng.poisson(np.exp(-1.5 + eta + b[area]))}

    model = {"formula": "y ~ s(a) + s(b) + s(c) + te(u, v) + (1 | area)", "family": "poisson", "reml": True}
    return Shape(model, draw, {"sigma2 of (1 | area)": 0.09})


def spacetime(rng, areas=2000, periods=20, events=10):
    """Knorr-Held's type IV, with one count for each area and period."""
    edges = planar_graph(rng, areas)[1]
    fields = np.array([leroux_draw(rng, areas, edges, 1, 1 - 1e-9) for _ in range(periods + 1)])
    fields -= fields.mean(1, keepdims=True)
    both = 0.1 * fields[1:].cumsum(0)
    b = 0.5 * fields[0] + rng.normal(0, 0.1, (periods, 1)).cumsum(0) + both - both.mean(0)
    cells = iter(np.array_split(rng.permutation(areas * periods), FILES))

    def draw(rng, _):
        period, area = np.divmod(next(cells), areas)
        x, expected = rng.normal(size=len(area)), rng.gamma(4, events / 4, len(area))
        y = rng.poisson(expected * np.exp(0.2 * x + b[period, area]))
        return {"y": y, "x": x, "expected": expected, "area": area, "period": period}

    formula = "y ~ x + offset(log(expected)) + bym2(area) + rw1(period) + icar(area):rw1(period)"
    truth = {"x": 0.2, "sigma2 of icar(area):rw1(period)": 0.01}
    return Shape({"formula": formula, "family": "poisson", "method": "laplace"}, draw, truth, areas * periods, edges)


def addresses(rng, sites=500_000, nodes=3000, reach=0.03):
    """An exact draw of an exponential field, by Fourier's transform on a torus, at some nodes of its fine grid."""
    side = nodes + round(12 * reach * nodes)
    steps = np.minimum(np.arange(side), side - np.arange(side)) / nodes
    spectrum = np.fft.rfft2(0.5 * np.exp(-np.hypot(steps[:, None], steps) / reach)).real
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(side, side))) * np.sqrt(np.maximum(spectrum, 0)), (side, side))
    east, north = np.divmod(rng.choice(nodes * nodes, sites, replace=False), nodes)

    def draw(rng, n):
        at, x = rng.integers(0, sites, n), rng.normal(size=n)
        y = rng.poisson(np.exp(-1 + 0.2 * x + field[east[at], north[at]]))
        return {"y": y, "x": x, "east": east[at] / nodes, "north": north[at] / nodes}

    term = "exponential(east, north, neighbours=10)"
    truth = {"Intercept": -1, "x": 0.2, f"sigma2 of {term}": 0.5, f"range of {term}": reach}
    return Shape({"formula": f"y ~ x + {term}", "family": "poisson"}, draw, truth, 20 * sites)


SHAPES = {make.__name__: make for make in (covariates, tariff, slopes, patients, nested, weekly, crossed, walks)}
SHAPES |= {"maps": maps, "factor": factor, "zeros": zeros, "smooths": smooths, "spacetime": spacetime}
SHAPES |= {"addresses": addresses}


def farthest(fit, truth):
    """The estimate that is most standard errors from its truth: how many, and its name."""
    found = {name: (fit.params[name], fit.bse[name]) for name in truth if name in fit.params}
    found |= {f"{row.parameter} of {row.term}": (row.estimate, row.se) for row in fit.variance.itertuples()}
    return max((abs(found[name][0] - value) / found[name][1], name) for name, value in truth.items())


def study(name, rows=None, **sizes):
    """A shape on disk, simulated on first use. It names its method, so that any two releases do the same work."""
    given = sizes | ({"rows": rows} if rows else {})
    folder = bench_dir() / "-".join([name, *(f"{key}{value}" for key, value in given.items())])
    if not (folder / "truth.json").exists():
        print(f"simulating {folder}", file=sys.stderr)
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "rows").mkdir(parents=True)
        shape = SHAPES[name](rng := np.random.default_rng(1), **sizes)
        for part in range(FILES):
            pq.write_table(
                pa.table(shape.draw(rng, (rows or shape.rows) // FILES)), folder / "rows" / f"{part}.parquet"
            )
        if shape.edges is not None:
            np.savetxt(folder / "edges.csv", shape.edges, "%d", ",", header="from,to", comments="")
        (folder / "truth.json").write_text(json.dumps({"method": "pql"} | shape.model | {"truth": shape.truth}))
    return Workload(folder, json.loads((folder / "truth.json").read_text()))
