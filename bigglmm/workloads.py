"""Simulated studies shaped like Guha and Ryan's (2006), with their graph, coordinates and true parameters."""

from __future__ import annotations

import json
import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigglmm.arrays import Floats, Ints
from bigglmm.errors import BigGLMMError, examples
from bigglmm.io.files import outputs, store
from bigglmm.io.files.store import Location
from bigglmm.runtime import open_executor
from bigglmm.runtime.progress import Progress

SIGMA2, LAMBDA = 0.365, 0.85
_FIXED = "y ~ group + dow + group:seifa + dens"
_KINDS: dict[str, dict[str, Any]] = {
    "nsw": {"formula": f"{_FIXED} + offset(log(pop)) + leroux(area)", "family": "poisson"},
    "daily": {"formula": f"{_FIXED} + pm + offset(log(pop)) + leroux(area)", "family": "poisson"},
    "logit": {"formula": f"{_FIXED} + x + leroux(area)", "family": "binomial", "trials": "pop"},
}
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_EVENTS_A_ROW = 270_000 / (591 * 1826 * 30)
_FILE_ROWS = 2**20


def planar_graph(rng: np.random.Generator, areas: int) -> tuple[Floats, Ints]:
    """Points in a square, and the edges of their Delaunay triangulation."""
    from scipy.spatial import Delaunay

    points = rng.random((areas, 2)) * 10 * np.sqrt(areas)
    corners = Delaunay(points).simplices
    return points, np.unique(np.sort(np.vstack([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])), axis=0)


def leroux_draw(rng: np.random.Generator, areas: int, edges: Ints, sigma2: float, share: float) -> Floats:
    """With R = B'B, Q^-1 (sqrt(1 - lambda) z + sqrt(lambda) B'z') has covariance Q^-1."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    signs = np.tile([1.0, -1.0], len(edges))
    B = sparse.csc_matrix((signs, (np.repeat(np.arange(len(edges)), 2), edges.ravel())), (len(edges), areas))
    noise = np.sqrt(1 - share) * rng.normal(size=areas) + np.sqrt(share) * B.T @ rng.normal(size=len(edges))
    return np.sqrt(sigma2) * spsolve(((1 - share) * sparse.identity(areas) + share * B.T @ B).tocsc(), noise)


@dataclass(frozen=True)
class _World:
    kind: str
    seed: int
    points: Floats
    b: Floats
    seifa: Floats
    dens: Floats
    pop: Floats
    group: Floats
    slope: Floats
    dow: Floats
    numbers: dict[str, float]

    def year(self, year: int) -> tuple[Floats, Floats, Ints, Floats]:
        """seifa and dens by area; and by area and group the population and the part of eta that is the year's."""
        rng, areas, drift = np.random.default_rng([self.seed, 1, year]), len(self.b), float(self.kind != "logit")
        seifa = np.round(self.seifa + drift * rng.normal(0, 3, areas), 2)
        dens = np.round(self.dens * np.exp(drift * rng.normal(0, 0.03, areas)), 4)
        pop = np.ceil(self.pop * np.exp(drift * rng.normal(0, 0.03, self.pop.shape))).astype(np.int32)
        eta = self.group + np.outer(seifa, self.slope) + (self.numbers["dens"] * dens + self.b)[:, None]
        return seifa, dens, pop, eta + self.numbers["Intercept"]


def _write(days: range, world: _World, folder: str) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, (areas, groups) = np.random.default_rng([world.seed, 2, days.start]), world.pop.shape
    day = np.array(days, np.int32)
    years, which = np.unique((day // 365.25).astype(int), return_inverse=True)
    seifa, dens, pop, eta = (np.array(part)[which] for part in zip(*map(world.year, years.tolist()), strict=True))
    eta += world.dow[day % 7, None, None]
    columns = {"area": np.arange(1, areas + 1, dtype=np.int32)[:, None], "day": day[:, None, None]}
    columns |= {"group": np.arange(groups, dtype=np.int8), "dow": (day % 7).astype(np.int8)[:, None, None]}
    columns |= {"seifa": seifa[..., None], "dens": dens[..., None], "pop": pop}
    if world.kind == "daily":
        columns["pm"] = rng.gamma(4, 4, (len(day), areas, 1))
        eta += world.numbers["pm"] * columns["pm"]
    if world.kind == "logit":
        columns |= {"x": rng.normal(size=eta.shape), "east": world.points[:, :1], "north": world.points[:, 1:]}
        columns["y"] = rng.binomial(pop, 1 / (1 + np.exp(-eta - world.numbers["x"] * columns["x"]))).astype(np.int32)
    else:
        columns["y"] = rng.poisson(pop * np.exp(eta)).astype(np.int32)
    arrays = {name: pa.array(np.broadcast_to(values, eta.shape).ravel()) for name, values in columns.items()}
    for name, words in (("group", _group_names(groups)), ("dow", _DAYS)):
        arrays[name] = pa.DictionaryArray.from_arrays(arrays[name], pa.array(words))
    pq.write_table(pa.table(arrays), os.path.join(folder, f"part-{days.start:07}.parquet"), store_schema=False)


def _group_names(groups: int) -> list[str]:
    return [f"g{j:02}" for j in range(1, groups + 1)]


def _make_world(kind: str, areas: int, seed: int) -> tuple[_World, Ints]:
    rng, groups = np.random.default_rng([seed, 0]), 20 if kind == "logit" else 30
    points, edges = planar_graph(rng, areas)
    b, seifa, dens = leroux_draw(rng, areas, edges, SIGMA2, LAMBDA), rng.normal(0, 25, areas), rng.exponential(1, areas)
    if kind == "logit":
        pop, numbers = rng.integers(1, 21, (areas, groups)).astype(float), {"Intercept": 0.1, "dens": 0.25, "x": 0.3}
        group, dow = np.append(0, rng.uniform(0.1, 1, groups - 1)), np.append(0, rng.random(6))
        return _World(
            kind, seed, points, b, seifa, dens, pop, group, rng.random(groups) / 1e3 - 1.5e-3, dow, numbers
        ), edges
    age = np.tile(np.linspace(0, 1, groups // 2), 2)  # men, then women
    pop = np.outer(rng.lognormal(5.4, 0.7, areas), 1.3 - 0.9 * age) * rng.lognormal(0, 0.15, (areas, groups))
    group, dow = 4 * age - 0.5 * (np.arange(groups) >= groups // 2), -np.array([0, 61, 72, 64, 59, 144, 149]) / 1e3
    numbers = {"Intercept": 0.0, "dens": 0.05} | ({"pm": 0.004} if kind == "daily" else {})
    world = _World(kind, seed, points, b, seifa, dens, pop, group, (5 * age - 4) / 1e3, dow, numbers)
    _, _, people, eta = world.year(0)
    rate = (people * np.exp(eta)).mean() * np.exp(dow).mean() * np.exp(16 * numbers.get("pm", 0))
    numbers["Intercept"] = float(np.log(_EVENTS_A_ROW / rate))
    return world, edges


def _truth(world: _World, days: int) -> dict[str, float]:
    """By the names that a fit gives, whose reference day is the first in the alphabet."""
    names, present = _group_names(len(world.group)), sorted(_DAYS[:days])
    first = world.dow[_DAYS.index(present[0])]
    truth = {"Intercept": world.numbers["Intercept"] + first}
    truth |= {f"group[T.{name}]": value for name, value in zip(names[1:], world.group[1:], strict=True)}
    truth |= {f"dow[T.{day}]": world.dow[_DAYS.index(day)] - first for day in present[1:]}
    truth |= {f"group[{name}]:seifa": value for name, value in zip(names, world.slope, strict=True)}
    return {name: float(value) for name, value in (world.numbers | truth).items()}


def _check_folder(folder: str) -> None:
    """Refuse a folder that holds anything but an earlier study, or whose rows, which are replaced whole, hold more."""
    if b'"workload"' in (store.read_if_present(os.path.join(folder, "truth.json")) or b""):
        folder = os.path.join(folder, "rows")
        names = [name for name in store.list_folder(folder) if not re.fullmatch(r"part-\d{7}\.parquet", name)]
    else:
        names = [name for name in store.list_folder(folder) if name[0] not in "._"]
    if names:
        raise BigGLMMError(f"{folder} already holds {examples(names, 3)}. Give a new or empty folder.")


def simulate(
    kind: str,
    folder: Location,
    areas: int | None = None,
    days: int | None = None,
    seed: int = 0,
    progress: bool | Progress | None = None,
) -> dict[str, Any]:
    """Writes rows/, graph.gal, edges.csv, coordinates.csv and, last, truth.json, whose contents it returns."""
    if kind not in _KINDS:
        raise BigGLMMError(f"There is no workload {kind!r}. Choose one of {', '.join(_KINDS)}.")
    areas, days = 591 if areas is None else areas, (1000 if kind == "logit" else 1826) if days is None else days
    if not 4 <= areas <= 10**6 or days < 1 or seed < 0:
        raise BigGLMMError("A study needs 4 to 1,000,000 areas, at least 1 day, and a seed of at least 0.")
    if store.is_url(folder):
        raise BigGLMMError("simulate writes to a local folder. Copy it to the store afterwards.")
    folder = store.absolute(folder)
    _check_folder(folder)
    world, edges = _make_world(kind, areas, seed)
    step = max(_FILE_ROWS // world.pop.size, 1)
    study = {
        "workload": kind,
        **_KINDS[kind],
        "areas": areas,
        "days": days,
        "rows": days * world.pop.size,
        "seed": seed,
    }
    study |= {
        "coefficients": _truth(world, days),
        "variance": {"sigma2": SIGMA2, "lambda": LAMBDA},
        "effects": world.b.tolist(),
    }
    neighbours: list[list[int]] = [[] for _ in range(areas)]
    for a, b in (edges + 1).tolist():
        neighbours[a - 1].append(b)
        neighbours[b - 1].append(a)
    texts = {
        "graph.gal": [
            str(areas),
            *(f"{a} {len(own)}\n{' '.join(map(str, own))}" for a, own in enumerate(neighbours, 1)),
        ],
        "edges.csv": ["from,to", *(f"{a},{b}" for a, b in (edges + 1).tolist())],
        "coordinates.csv": ["area,east,north", *(f"{a},{x},{y}" for a, (x, y) in enumerate(world.points.tolist(), 1))],
        "truth.json": [json.dumps(study, indent=1)],
    }
    with outputs.staging(folder) as stage, open_executor(False, progress=progress) as executor:
        os.mkdir(rows := os.path.join(stage.path, "rows"))
        try:
            executor.map(
                _write, (range(d, min(d + step, days)) for d in range(0, days, step)), world, rows, label="Simulating"
            )
        except OSError as error:
            raise BigGLMMError(f"Cannot write {folder} ({error}). Free some space, or ask for fewer days.") from None
        for name, lines in texts.items():
            store.write_bytes(os.path.join(stage.path, name), ("\n".join(lines) + "\n").encode())
        stage.commit(["rows", *texts])
    return study
