"""Simulated studies of ordinary shapes, each in ten files of rows in no particular order.

Each function in `SHAPES` takes a generator and some sizes, draws the study's effects, and returns a `Shape`.
"""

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
    """A study whose rows are yet to be drawn.

    model: the arguments of `fit`.
    draw: a function of a generator and n, which returns the columns of n rows.
    truth: some true coefficients by name, and variance parameters as "sigma2 of term".
    """

    model: dict
    draw: object
    truth: dict
    rows: int = 10_000_000
    edges: object = field(default=None, repr=False)


def binary(rng, eta):
    """Return 0 or 1 for each log odds."""
    return (rng.logistic(size=len(eta)) < eta).astype(np.int8)


def costs(rng, mu, phi, power=1.5):
    """Return Tweedie amounts with these means, as Poisson sums of gamma claims."""
    claims = rng.poisson(mu ** (2 - power) / (phi * (2 - power)))
    return rng.gamma(claims * (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1))


def areas_of(rng, areas, components=1):
    """Return the edges of a map in some separate parts, and a Leroux field on it."""
    size = areas // components
    edges_by_part = []
    for part in range(components):
        _, edges = planar_graph(rng, size)
        edges_by_part.append(edges + part * size)
    edges = np.vstack(edges_by_part)
    return edges, leroux_draw(rng, size * components, edges, SIGMA2, LAMBDA)


def covariates(rng, groups=2000, columns=30):
    """Binary rows with many numeric covariates and one grouping."""
    b = rng.normal(0, 0.5, groups)
    beta = np.linspace(-0.2, 0.2, columns)

    def draw(rng, n):
        x = rng.normal(size=(columns, n))
        g = rng.integers(0, groups, n)
        return {"y": binary(rng, -1 + beta @ x + b[g]), "g": g} | {f"x{j}": x[j] for j in range(columns)}

    formula = "y ~ " + " + ".join(f"x{j}" for j in range(columns)) + " + (1 | g)"
    return Shape({"formula": formula, "family": "binomial"}, draw, {"x0": -0.2, "sigma2 of (1 | g)": 0.25})


def tariff(rng, areas=3000, amounts=False):
    """An insurer's claims or their amounts, with eight rating factors, a curve of age and a field over areas."""
    edges, b = areas_of(rng, areas)
    effects_by_factor = [rng.normal(0, 0.2, n_levels) for n_levels in (2, 3, 5, 8, 12, 20, 30, 50)]

    def draw(rng, n):
        area = rng.integers(0, areas, n)
        age = rng.uniform(18, 90, n)
        exposure = rng.uniform(0.05, 1, n)
        rows = {"area": area, "age": age, "exposure": exposure}
        eta = -2 + b[area] + ((age - 55) / 40) ** 2
        for j, effects in enumerate(effects_by_factor):
            codes = rng.integers(0, len(effects), n).astype(np.int32)
            rows[f"f{j}"] = pa.DictionaryArray.from_arrays(codes, [f"c{k:02}" for k in range(len(effects))])
            eta += effects[codes]
        mu = exposure * np.exp(eta)
        return rows | {"y": costs(rng, 2000 * mu, 200) if amounts else rng.poisson(mu)}

    formula = "y ~ f0 + f1 + f2 * f3 + f4 + f5 + f6 + f7 + bs(age, df=6) + offset(log(exposure)) + leroux(area)"
    reference_effect, other_effect = effects_by_factor[0]
    truth = {"f0[T.c01]": other_effect - reference_effect, "sigma2 of leroux(area)": SIGMA2}
    if amounts:
        model = {"formula": formula, "family": "tweedie", "method": "laplace"}
        return Shape(model, draw, truth | {"power of tweedie": 1.5, "dispersion of tweedie": 200}, edges=edges)
    return Shape({"formula": formula, "family": "poisson"}, draw, truth, edges=edges)


def zeros(rng, groups=2000, amounts=False):
    """Overdispersed counts with structural zeros, or Tweedie amounts."""
    b = rng.normal(0, 0.5, groups)

    def draw(rng, n):
        x = rng.normal(size=n)
        z = rng.normal(size=n)
        f = rng.integers(0, 5, n)
        g = rng.integers(0, groups, n)
        mu = np.exp(0.5 + 0.3 * x - 0.2 * z + 0.1 * f + b[g])
        rows = {"x": x, "z": z, "f": np.array([*"abcde"])[f], "g": g}
        if amounts:
            return rows | {"y": costs(rng, mu, 2)}
        counts = rng.poisson(mu * rng.gamma(2, 0.5, n))
        is_structural_zero = rng.logistic(size=n) <= -1 + 0.5 * z
        return rows | {"y": np.where(is_structural_zero, 0, counts)}

    model = {"family": "tweedie"} if amounts else {"family": "negative_binomial", "zero_inflation": "~ z"}
    model |= {"formula": "y ~ x + z + f + (1 | g)", "method": "laplace"}
    return Shape(model, draw, {"x": 0.3, "sigma2 of (1 | g)": 0.25}, rows=200_000)


def slopes(rng, groups=1_000_000):
    """Gaussian rows with a correlated intercept and slope for each group."""
    b = rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 0.25]], groups).T

    def draw(rng, n):
        x = rng.normal(size=n)
        g = rng.integers(0, groups, n)
        return {"y": 2 + b[0, g] + (0.3 + b[1, g]) * x + rng.normal(size=n), "x": x, "g": g}

    model = {"formula": "y ~ x + (1 + x | g)", "family": "gaussian", "reml": True}
    return Shape(model, draw, {"x": 0.3, "sigma2[x] of (1 + x | g)": 0.25})


def with_intercepts(family, formula, effects, draw_groups):
    """Return a shape with one covariate, and the given `effects` of some groupings.

    `draw_groups(rng, n)` returns the columns of those groupings.
    """

    def draw(rng, n):
        x = rng.normal(size=n)
        groups = draw_groups(rng, n)
        eta = -1 + 0.3 * x + sum(b[groups[name]] for name, b in effects.items())
        return groups | {"x": x, "y": binary(rng, eta) if family == "binomial" else rng.poisson(np.exp(eta))}

    return Shape({"formula": formula, "family": family, "method": "laplace"}, draw, {"x": 0.3})


def patients(rng, groups=1_000_000, text=False, exact=False):
    """Binary rows in small groups, whose ids may be `text`. `exact` asks for quadrature."""
    effects = {"g": rng.normal(0, 0.8, groups)}
    shape = with_intercepts("binomial", "y ~ x + (1 | g)", effects, lambda rng, n: {"g": rng.integers(0, groups, n)})
    if exact:
        shape.model["method"] = "quadrature"
        shape.truth["sigma2 of (1 | g)"] = 0.64
    if text:
        ids = pa.array([f"P{j * 7919 % 10**9:09}" for j in range(groups)])
        draw_with_numbers = shape.draw

        def draw(rng, n):
            rows = draw_with_numbers(rng, n)
            return rows | {"g": ids.take(rows["g"])}

        shape.draw = draw
    return shape


def nested(rng, groups=1_000_000):
    """Counts in three nested groupings."""

    def draw_groups(rng, n):
        c = rng.integers(0, groups, n)
        return {"c": c, "b": c // 100, "a": c * 100 // groups}

    effects = {"a": rng.normal(0, 0.3, 100), "b": rng.normal(0, 0.4, groups // 100), "c": rng.normal(0, 0.5, groups)}
    return with_intercepts("poisson", "y ~ x + (1 | a) + (1 | b) + (1 | c)", effects, draw_groups)


def crossed(rng, levels=200_000, rows=10_000_000):
    """Binary rows in two crossed groupings."""
    effects = {"a": rng.normal(0, 0.5**0.5, levels), "b": rng.normal(0, 0.5, levels // 10)}

    def draw_groups(rng, n):
        return {name: rng.integers(0, len(b), n) for name, b in effects.items()}

    shape = with_intercepts("binomial", "y ~ x + (1 | a) + (1 | b)", effects, draw_groups)
    shape.rows = rows
    return shape


def over_time(rng, formula, areas, weeks, components=1, order=1):
    """Return counts with an effect of each area, of each week, and within each area a walk of some order, or noise."""
    edges, b = areas_of(rng, areas, components)
    # The steps shrink with their number, so that a walk's range does not grow.
    step_sd_by_order = (0.2, 0.2 * (20 / weeks) ** 0.5, 0.05 * (20 / weeks) ** 1.5)
    within_areas = rng.normal(0, step_sd_by_order[order], (len(b), weeks))
    for _ in range(order):
        within_areas = within_areas.cumsum(1)
        within_areas -= within_areas.mean(1)[:, None]
    eta = b[:, None] + 0.3 * np.sin(np.arange(weeks) / 8) + within_areas

    def draw(rng, n):
        area = rng.integers(0, len(b), n)
        week = rng.integers(0, weeks, n)
        x = rng.normal(size=n)
        return {"y": rng.poisson(np.exp(0.3 * x + eta[area, week])), "x": x, "area": area, "week": week}

    needs_graph = any(name in formula for name in ("bym2", "icar", "leroux"))
    model = {"formula": formula, "family": "poisson", "method": "laplace"}
    return Shape(model, draw, {"x": 0.3}, edges=edges if needs_graph else None)


def weekly(rng, areas=3000):
    """Counts by area over two years of weeks."""
    return over_time(rng, "y ~ x + bym2(area) + rw2(week) + (1 | area:week)", areas, weeks=104, order=0)


def walks(rng, order=1, areas=2000, steps=20, rows=40_000):
    """Counts with a random walk in each area."""
    shape = over_time(rng, f"y ~ x + (1 | area) + rw{order}(week, by=area)", areas, weeks=steps, order=order)
    shape.rows = rows
    return shape


def maps(rng, term="leroux", areas=3000, components=1):
    """Counts with one areal term."""
    return over_time(rng, f"y ~ x + {term}(area)", areas, weeks=1, components=components, order=0)


def factor(rng, levels=50_000):
    """Counts with a fixed factor of very many levels beside an areal term."""
    areal = maps(rng, areas=591)
    effects = rng.normal(0, 0.3, levels)

    def draw(rng, n):
        rows = areal.draw(rng, n)
        f = rng.integers(0, levels, n)
        return rows | {"f": f, "y": rng.poisson(np.exp(effects[f])) + rows["y"]}

    return Shape({"formula": "y ~ x + C(f) + leroux(area)", "family": "poisson"}, draw, {}, edges=areal.edges)


def smooths(rng, areas=500):
    """Counts with three curves, a surface and one grouping."""
    area_effects = rng.normal(0, 0.3, areas)

    def draw(rng, n):
        a, u, v = rng.random((3, n))
        area = rng.integers(0, areas, n)
        b = rng.normal(size=n)
        c = rng.gamma(4, size=n)
        curves = 0.4 * np.sin(5 * a) + 0.3 * np.tanh(b) + 0.3 * np.log1p(c) + 0.5 * np.sin(2 * u + 2 * u * v)
        y = rng.poisson(np.exp(-1.5 + curves + area_effects[area]))
        return {"a": a, "b": b, "c": c, "u": u, "v": v, "area": area, "y": y}

    model = {"formula": "y ~ s(a) + s(b) + s(c) + te(u, v) + (1 | area)", "family": "poisson", "reml": True}
    return Shape(model, draw, {"sigma2 of (1 | area)": 0.09})


def spacetime(rng, areas=2000, periods=20, events=10):
    """Knorr-Held's type IV, with one count for each area and period."""
    _, edges = planar_graph(rng, areas)
    # A Leroux field whose share is almost 1 is intrinsic, once it is centred.
    fields = np.array([leroux_draw(rng, areas, edges, 1, 1 - 1e-9) for _ in range(periods + 1)])
    fields -= fields.mean(1, keepdims=True)
    interaction = 0.1 * fields[1:].cumsum(0)
    trend = rng.normal(0, 0.1, (periods, 1)).cumsum(0)
    b = 0.5 * fields[0] + trend + interaction - interaction.mean(0)
    cells_by_file = iter(np.array_split(rng.permutation(areas * periods), FILES))

    def draw(rng, _):
        period, area = np.divmod(next(cells_by_file), areas)
        x = rng.normal(size=len(area))
        expected = rng.gamma(4, events / 4, len(area))
        y = rng.poisson(expected * np.exp(0.2 * x + b[period, area]))
        return {"y": y, "x": x, "expected": expected, "area": area, "period": period}

    formula = "y ~ x + offset(log(expected)) + bym2(area) + rw1(period) + icar(area):rw1(period)"
    truth = {"x": 0.2, "sigma2 of icar(area):rw1(period)": 0.01}
    return Shape({"formula": formula, "family": "poisson", "method": "laplace"}, draw, truth, areas * periods, edges)


def addresses(rng, sites=500_000, nodes=3000, field_range=0.03):
    """Counts at some nodes of a fine grid, on which an exponential field is drawn exactly by circulant embedding."""
    torus_side = nodes + round(12 * field_range * nodes)
    distances = np.minimum(np.arange(torus_side), torus_side - np.arange(torus_side)) / nodes
    spectrum = np.fft.rfft2(0.5 * np.exp(-np.hypot(distances[:, None], distances) / field_range)).real
    torus = (torus_side, torus_side)
    b = np.fft.irfft2(np.fft.rfft2(rng.normal(size=torus)) * np.sqrt(np.maximum(spectrum, 0)), torus)
    east, north = np.divmod(rng.choice(nodes * nodes, sites, replace=False), nodes)

    def draw(rng, n):
        site = rng.integers(0, sites, n)
        x = rng.normal(size=n)
        y = rng.poisson(np.exp(-1 + 0.2 * x + b[east[site], north[site]]))
        return {"y": y, "x": x, "east": east[site] / nodes, "north": north[site] / nodes}

    term = "exponential(east, north, neighbours=10)"
    truth = {"Intercept": -1, "x": 0.2, f"sigma2 of {term}": 0.5, f"range of {term}": field_range}
    return Shape({"formula": f"y ~ x + {term}", "family": "poisson"}, draw, truth, rows=20 * sites)


SHAPES = {
    shape.__name__: shape
    for shape in (
        covariates,
        tariff,
        slopes,
        patients,
        nested,
        weekly,
        crossed,
        walks,
        maps,
        factor,
        zeros,
        smooths,
        spacetime,
        addresses,
    )
}


def farthest(fit, truth):
    """Return the most standard errors by which any estimate misses its truth, and that estimate's name."""
    estimates = {name: (fit.params[name], fit.bse[name]) for name in truth if name in fit.params}
    estimates |= {f"{row.parameter} of {row.term}": (row.estimate, row.se) for row in fit.variance.itertuples()}
    gaps = []
    for name, true_value in truth.items():
        estimate, se = estimates[name]
        gaps.append((abs(estimate - true_value) / se, name))
    return max(gaps)


def study(name, rows=None, **sizes):
    """Return a shape on disk, simulated on first use. It names its method, so that all releases do the same work."""
    given = sizes | ({"rows": rows} if rows else {})
    folder = bench_dir() / "-".join([name, *(f"{key}{value}" for key, value in given.items())])
    if not (folder / "truth.json").exists():
        print(f"simulating {folder}", file=sys.stderr)
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "rows").mkdir(parents=True)
        rng = np.random.default_rng(1)
        shape = SHAPES[name](rng, **sizes)
        rows_per_file = (rows or shape.rows) // FILES
        for part in range(FILES):
            pq.write_table(pa.table(shape.draw(rng, rows_per_file)), folder / "rows" / f"{part}.parquet")
        if shape.edges is not None:
            np.savetxt(folder / "edges.csv", shape.edges, "%d", ",", header="from,to", comments="")
        (folder / "truth.json").write_text(json.dumps({"method": "pql"} | shape.model | {"truth": shape.truth}))
    return Workload(folder, json.loads((folder / "truth.json").read_text()))
