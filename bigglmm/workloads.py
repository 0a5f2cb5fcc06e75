"""Simulated studies shaped like Guha and Ryan's (2006), with their graph, coordinates and true parameters.

A study has a row for each day, area and group of age and sex. Its linear predictor is

    eta = Intercept + group + dow + group:seifa + dens + b[area],

where dow is the day of the week, seifa an index of the area's advantage, dens its density, and b a Leroux field.
"nsw" has Poisson counts with the population as exposure. "daily" adds pm, a pollutant that differs by area and day.
"logit" has binomial counts, and adds x, which differs from row to row.
"""

from __future__ import annotations

import json
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigglmm.arrays import Array, Floats, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import outputs, store
from bigglmm.io.files.store import Location
from bigglmm.runtime import open_executor
from bigglmm.runtime.progress import Progress

SIGMA2 = 0.365
LAMBDA = 0.85

_FIXED = "y ~ group + dow + group:seifa + dens"
_FIT_ARGUMENTS: dict[str, dict[str, Any]] = {
    "nsw": {"formula": f"{_FIXED} + offset(log(pop)) + leroux(area)", "family": "poisson"},
    "daily": {"formula": f"{_FIXED} + pm + offset(log(pop)) + leroux(area)", "family": "poisson"},
    "logit": {"formula": f"{_FIXED} + x + leroux(area)", "family": "binomial", "trials": "pop"},
}
_DEFAULT_AREAS = 591
_DEFAULT_DAYS = {"nsw": 1826, "daily": 1826, "logit": 1000}
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_EVENTS_PER_ROW = 270_000 / (591 * 1826 * 30)  # the study's events, over its areas, days and groups
_PM_SHAPE = 4  # of the pollutant's gamma distribution
_PM_SCALE = 4
_FILE_ROWS = 2**20


def planar_graph(rng: np.random.Generator, areas: int) -> tuple[Floats, Ints]:
    """Return random points in a square, (areas, 2), and the edges of their Delaunay triangulation, (n_edges, 2)."""
    from scipy.spatial import Delaunay

    points = rng.random((areas, 2)) * 10 * np.sqrt(areas)
    triangles = Delaunay(points).simplices
    sides = np.vstack([triangles[:, [0, 1]], triangles[:, [1, 2]], triangles[:, [0, 2]]])
    return points, np.unique(np.sort(sides), axis=0)


def leroux_draw(rng: np.random.Generator, areas: int, edges: Ints, sigma2: float, share: float) -> Floats:
    """Return a draw of the Leroux field with covariance sigma2 Q^-1, where Q = (1 - share) I + share B'B.

    B is the incidence matrix of the edges. For standard normal z and w, sqrt(1 - share) z + sqrt(share) B'w has
    covariance Q, so solving with Q gives the covariance Q^-1 without a Cholesky factor.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    n_edges = len(edges)
    signs = np.tile([1.0, -1.0], n_edges)
    edge_of_entry = np.repeat(np.arange(n_edges), 2)
    B = sparse.csc_matrix((signs, (edge_of_entry, edges.ravel())), (n_edges, areas))
    Q = (1 - share) * sparse.identity(areas) + share * B.T @ B
    z = rng.normal(size=areas)
    w = rng.normal(size=n_edges)
    noise = np.sqrt(1 - share) * z + np.sqrt(share) * B.T @ w
    return np.sqrt(sigma2) * spsolve(Q.tocsc(), noise)


class _YearlyValues(NamedTuple):
    """What is constant within a year: seifa and dens by area, and the population and eta by area and group."""

    seifa: Floats
    dens: Floats
    pop: Ints
    eta: Floats


@dataclass(frozen=True)
class _TrueModel:
    """A study's areas, covariates and parameters.

    points, b, seifa, dens: by area. The last two are those around which each year's values vary.
    pop: the population, (n_areas, n_groups).
    group_effects, seifa_slopes: by group. weekday_effects: from Monday on.
    beta: the other coefficients, by name.
    """

    kind: str
    seed: int
    points: Floats
    edges: Ints
    b: Floats
    seifa: Floats
    dens: Floats
    pop: Floats
    group_effects: Floats
    seifa_slopes: Floats
    weekday_effects: Floats
    beta: dict[str, float]

    def in_year(self, year: int) -> _YearlyValues:
        """Return one year's values, which are the same in whichever file they are needed."""
        rng = np.random.default_rng([self.seed, 1, year])
        n_areas = len(self.b)
        drift = 0.0 if self.kind == "logit" else 1.0
        seifa = np.round(self.seifa + drift * rng.normal(0, 3, n_areas), 2)
        dens = np.round(self.dens * np.exp(drift * rng.normal(0, 0.03, n_areas)), 4)
        pop = np.ceil(self.pop * np.exp(drift * rng.normal(0, 0.03, self.pop.shape))).astype(np.int32)
        area_effects = self.beta["dens"] * dens + self.b
        eta = self.group_effects + np.outer(seifa, self.seifa_slopes) + area_effects[:, None]
        return _YearlyValues(seifa, dens, pop, eta + self.beta["Intercept"])


def _draw_true_model(kind: str, n_areas: int, seed: int) -> _TrueModel:
    """Draw a study's graph, field, covariates and populations, and set its true coefficients."""
    rng = np.random.default_rng([seed, 0])
    points, edges = planar_graph(rng, n_areas)
    b = leroux_draw(rng, n_areas, edges, SIGMA2, LAMBDA)
    seifa = rng.normal(0, 25, n_areas)
    dens = rng.exponential(1, n_areas)
    if kind == "logit":
        n_groups = 20
        pop = rng.integers(1, 21, (n_areas, n_groups)).astype(float)
        group_effects = np.append(0, rng.uniform(0.1, 1, n_groups - 1))
        weekday_effects = np.append(0, rng.random(6))
        seifa_slopes = rng.random(n_groups) / 1e3 - 1.5e-3
        beta = {"Intercept": 0.1, "dens": 0.25, "x": 0.3}
    else:
        n_groups = 30  # fifteen ages of men, and then of women
        age = np.tile(np.linspace(0, 1, n_groups // 2), 2)
        is_female = np.arange(n_groups) >= n_groups // 2
        area_sizes = rng.lognormal(5.4, 0.7, n_areas)
        pop = np.outer(area_sizes, 1.3 - 0.9 * age) * rng.lognormal(0, 0.15, (n_areas, n_groups))
        group_effects = 4 * age - 0.5 * is_female
        weekday_effects = -np.array([0, 61, 72, 64, 59, 144, 149]) / 1e3
        seifa_slopes = (5 * age - 4) / 1e3
        beta = {"Intercept": 0.0, "dens": 0.05}
        if kind == "daily":
            beta["pm"] = 0.004
    model = _TrueModel(
        kind, seed, points, edges, b, seifa, dens, pop, group_effects, seifa_slopes, weekday_effects, beta
    )
    if kind != "logit":
        model.beta["Intercept"] = _intercept_for_events_per_row(model)
    return model


def _intercept_for_events_per_row(model: _TrueModel) -> float:
    """Return the intercept that makes events about as rare as in the study, given a model whose intercept is 0."""
    first_year = model.in_year(0)
    mean_count = (first_year.pop * np.exp(first_year.eta)).mean()
    mean_count *= np.exp(model.weekday_effects).mean()
    mean_count *= np.exp(_PM_SHAPE * _PM_SCALE * model.beta.get("pm", 0))
    return float(np.log(_EVENTS_PER_ROW / mean_count))


def _draw_columns(days: range, model: _TrueModel) -> dict[str, Array]:
    """Return the columns of these days. Each can be broadcast to (n_days, n_areas, n_groups), which y has."""
    rng = np.random.default_rng([model.seed, 2, days.start])
    n_areas, n_groups = model.pop.shape
    day = np.array(days, np.int32)
    weekday = day % 7
    years, year_of_day = np.unique((day // 365.25).astype(int), return_inverse=True)
    yearly = [model.in_year(year) for year in years.tolist()]
    seifa, dens, pop, eta = (np.array(by_year)[year_of_day] for by_year in zip(*yearly, strict=True))
    eta += model.weekday_effects[weekday, None, None]
    columns = {
        "area": np.arange(1, n_areas + 1, dtype=np.int32)[:, None],
        "day": day[:, None, None],
        "group": np.arange(n_groups, dtype=np.int8),
        "dow": weekday.astype(np.int8)[:, None, None],
        "seifa": seifa[..., None],
        "dens": dens[..., None],
        "pop": pop,
    }
    if model.kind == "daily":
        columns["pm"] = rng.gamma(_PM_SHAPE, _PM_SCALE, (len(day), n_areas, 1))
        eta += model.beta["pm"] * columns["pm"]
    if model.kind == "logit":
        columns["x"] = rng.normal(size=eta.shape)
        columns["east"] = model.points[:, :1]
        columns["north"] = model.points[:, 1:]
        eta += model.beta["x"] * columns["x"]
        columns["y"] = rng.binomial(pop, 1 / (1 + np.exp(-eta))).astype(np.int32)
    else:
        columns["y"] = rng.poisson(pop * np.exp(eta)).astype(np.int32)
    return columns


def _write_days(days: range, model: _TrueModel, folder: str) -> None:
    """Write the rows of these days as one Parquet file."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns = _draw_columns(days, model)
    shape = columns["y"].shape
    arrays = {name: pa.array(np.broadcast_to(values, shape).ravel()) for name, values in columns.items()}
    arrays["group"] = pa.DictionaryArray.from_arrays(arrays["group"], pa.array(_group_names(model)))
    arrays["dow"] = pa.DictionaryArray.from_arrays(arrays["dow"], pa.array(_WEEKDAYS))
    pq.write_table(pa.table(arrays), os.path.join(folder, f"part-{days.start:07}.parquet"), store_schema=False)


def _group_names(model: _TrueModel) -> list[str]:
    return [f"g{number:02}" for number in range(1, len(model.group_effects) + 1)]


def _true_coefficients(model: _TrueModel, n_days: int) -> dict[str, float]:
    """Return the coefficients under the names that a fit gives them. Its reference day is the first in the alphabet."""
    groups = _group_names(model)
    weekday_effects = dict(zip(_WEEKDAYS, model.weekday_effects, strict=True))
    reference_day, *other_days = sorted(_WEEKDAYS[:n_days])
    coefficients = dict(model.beta)
    coefficients["Intercept"] += weekday_effects[reference_day]
    for group, effect in zip(groups[1:], model.group_effects[1:], strict=True):
        coefficients[f"group[T.{group}]"] = effect
    for day in other_days:
        coefficients[f"dow[T.{day}]"] = weekday_effects[day] - weekday_effects[reference_day]
    for group, slope in zip(groups, model.seifa_slopes, strict=True):
        coefficients[f"group[{group}]:seifa"] = slope
    return {name: float(value) for name, value in coefficients.items()}


def _geography_files(model: _TrueModel) -> dict[str, list[str]]:
    """Return the lines of the files of the graph and the coordinates, in which the areas count from 1."""
    n_areas = len(model.points)
    edges = (model.edges + 1).tolist()
    neighbours: dict[int, list[int]] = {area: [] for area in range(1, n_areas + 1)}
    for first, second in edges:
        neighbours[first].append(second)
        neighbours[second].append(first)
    gal = [str(n_areas)]
    for area, adjacent in neighbours.items():
        gal += [f"{area} {len(adjacent)}", " ".join(map(str, adjacent))]
    coordinates = [f"{area},{east},{north}" for area, (east, north) in enumerate(model.points.tolist(), 1)]
    return {
        "graph.gal": gal,
        "edges.csv": ["from,to", *(f"{first},{second}" for first, second in edges)],
        "coordinates.csv": ["area,east,north", *coordinates],
    }


def _check_folder(folder: str) -> None:
    """Refuse a folder that holds anything but an earlier study, or whose rows, which are replaced whole, hold more."""
    truth = store.read_if_present(os.path.join(folder, "truth.json")) or b""
    if b'"workload"' in truth:
        folder = os.path.join(folder, "rows")
        foreign = [name for name in store.list_folder(folder) if not re.fullmatch(r"part-\d{7}\.parquet", name)]
    else:
        foreign = [name for name in store.list_folder(folder) if not name.startswith((".", "_"))]
    if foreign:
        raise BigGLMMError(f"{folder} already holds {examples(foreign, 3)}. Give a new or empty folder.")


def simulate(
    kind: str,
    folder: Location,
    areas: int | None = None,
    days: int | None = None,
    seed: int = 0,
    progress: bool | Progress | None = None,
) -> dict[str, Any]:
    """Write rows/, graph.gal, edges.csv, coordinates.csv and, last, truth.json, and return the contents of that."""
    if kind not in _FIT_ARGUMENTS:
        raise BigGLMMError(f"There is no workload {kind!r}. Choose one of {', '.join(_FIT_ARGUMENTS)}.")
    n_areas = _DEFAULT_AREAS if areas is None else areas
    n_days = _DEFAULT_DAYS[kind] if days is None else days
    if not 4 <= n_areas <= 10**6 or n_days < 1 or seed < 0:
        raise BigGLMMError("A study needs 4 to 1,000,000 areas, at least 1 day, and a seed of at least 0.")
    if store.is_url(folder):
        raise BigGLMMError("simulate writes to a local folder. Copy it to the store afterwards.")
    folder = store.absolute(folder)
    _check_folder(folder)

    model = _draw_true_model(kind, n_areas, seed)
    study = {
        "workload": kind,
        **_FIT_ARGUMENTS[kind],
        "areas": n_areas,
        "days": n_days,
        "rows": n_days * model.pop.size,
        "seed": seed,
        "coefficients": _true_coefficients(model, n_days),
        "variance": {"sigma2": SIGMA2, "lambda": LAMBDA},
        "effects": model.b.tolist(),
    }
    text_files = _geography_files(model) | {"truth.json": [json.dumps(study, indent=1)]}
    days_per_file = max(_FILE_ROWS // model.pop.size, 1)
    days_by_file = [range(first, min(first + days_per_file, n_days)) for first in range(0, n_days, days_per_file)]

    with outputs.staging(folder) as stage, open_executor(client=False, progress=progress) as executor:
        rows_folder = os.path.join(stage.path, "rows")
        os.mkdir(rows_folder)
        try:
            executor.map(_write_days, days_by_file, model, rows_folder, label="Simulating")
        except OSError as error:
            raise BigGLMMError(f"Cannot write {folder} ({error}). Free some space, or ask for fewer days.") from None
        for name, lines in text_files.items():
            store.write_bytes(os.path.join(stage.path, name), ("\n".join(lines) + "\n").encode())
        stage.commit(["rows", *text_files])
    return study
