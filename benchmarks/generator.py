"""Small seeded models: every family and link, crossed with every kind of term."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bigglmm.families import FAMILIES, ZERO_PARTS, make_family

VARIANCES = (0.0, 0.05, 0.3, 1.0, 4.0)
# Each term with its spelling in glmmTMB, if that has the same likelihood.
TERMS = {
    "(1 | g)": "(1 | g)",
    "(x | g)": "(x | g)",
    "(x || g)": "(1 | g) + (0 + x | g)",
    "(x + z | g)": "(x + z | g)",
    "(1 | g / h)": "(1 | g / h)",
    "(1 | g) + (1 | h)": "(1 | g) + (1 | h)",
    "ar1(g)": "ar1(0 + step | all)",
    "ar1(h, by=g)": "ar1(0 + wave | g)",
    "rw1(g)": None,
    "rw2(g)": None,
    "leroux(g)": None,
    "icar(g)": None,
    "bym2(g)": None,
    "exponential(east, north)": "exp(0 + place | all)",
    "matern(east, north, nugget=True)": None,
    "spherical(east, north)": None,
}
PENALISED = (
    "s(u)",
    's(u, bs="ps") + (1 | g)',
    's(u, bs="cc", period=[0, 1], k=6) + leroux(g)',
    "s(u, by=C(z), k=6)",
    "s(u, by=x, k=5) + ar1(g)",
    "te(u, east, k=3)",
    "s(u, k=5) + exponential(east, north)",
    "(1 | g) + rw1(h) + iid(g):iid(h)",
    "icar(g) + rw1(h) + iid(g):rw1(h)",
    "icar(g) + icar(g):iid(h)",
    "bym2(g) + rw1(h) + icar(g):rw1(h)",
    "s(u) + icar(g):rw2(h)",
    "leroux(g):ar1(h)",
)
FURTHER = ("negative_binomial_1", "tweedie", "beta", "beta_binomial")
_KINDS = [(name, link, None) for name, family in FAMILIES.items() for link in family.links]
_ZEROS = [(name, "log", part) for name, family in FAMILIES.items() for part in family.takes_zeros]
# Several suites, so that none's seeds change when another grows.
SUITES = {
    "plain": list(product([kind for kind in _KINDS if kind[0] not in FURTHER], TERMS)),
    "further": list(product([kind for kind in _KINDS if kind[0] in FURTHER] + _ZEROS, TERMS)),
    "penalised": list(product(_KINDS + _ZEROS, PENALISED)),
}


@dataclass(frozen=True)
class Generated:
    seed: int
    term: str
    rows: pd.DataFrame
    options: dict

    @property
    def formula(self):
        return f"y ~ x + {'C(z)' if 'C(z)' in self.term else 'z'} + {self.term}"

    @property
    def family(self):
        zeros = next((part for part in ZERO_PARTS if part in self.options), None)
        return make_family(self.options["family"], self.options["link"], zeros)

    def __str__(self):
        family, link = self.options["family"], self.options["link"]
        link += "".join(f", {part} {self.options[part]}" for part in ZERO_PARTS if part in self.options)
        return f"seed {self.seed}: {family}, {link}, {self.term}, {len(self.rows)} rows, {self.rows.g.max() + 1} groups"


def _lattice(q):
    width = int(np.ceil(np.sqrt(q)))
    pairs = [(a, a + 1) for a in range(q - 1) if (a + 1) % width] + [(a, a + width) for a in range(q - width)]
    return pd.DataFrame(pairs, columns=["from", "to"])


def _series(rng, count, length):
    rho, out = rng.choice([-0.5, 0, 0.5, 0.9, 0.99]), rng.normal(size=(count, length))
    for t in range(1, length):
        out[:, t] = rho * out[:, t - 1] + np.sqrt(1 - rho**2) * out[:, t]
    return out


def _effects(rng, term, rows, q):
    """The term's share of each row's predictor, with variances drawn from `VARIANCES`."""
    g, h, sd = rows.g.to_numpy(), rows.h.to_numpy(), np.sqrt(rng.choice(VARIANCES, 3))
    if "|" in term:
        u = rng.normal(size=(q, 3))
        rho = 0 if "||" in term else rng.choice([-0.9, 0, 0.5, 1])
        u[:, 1] = rho * u[:, 0] + np.sqrt(1 - rho**2) * u[:, 1]
        own = {
            "x": u[g, 1] * rows.x / 2,
            "z": u[g, 2] * rows.z / 2,
            "/": rng.normal(size=(q, 6))[g, h],
            "| h": rng.normal(size=6)[h],
        }
        return sd[0] * u[g, 0] + sum(s * own[k] for s, k in zip(sd[1:], filter(term.count, own), strict=False))
    if term.startswith("ar1"):
        return sd[0] * (_series(rng, q, 6)[g, h] if "by" in term else _series(rng, 1, q)[0, g])
    if term.startswith("rw"):
        walk = rng.normal(size=q).cumsum()
        field = walk if "rw1" in term else walk.cumsum()
    else:
        points = rows.groupby("g")[["east", "north"]].first().to_numpy()
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        field = np.linalg.cholesky(np.exp(-distances / rng.choice([0.3, 1, 3]))) @ rng.normal(size=q)
    return sd[0] * ((field - field.mean()) / field.std())[g]


def _curves_and_interactions(rng, term, rows, q):
    g, h, u, sd = rows.g.to_numpy(), rows.h.to_numpy(), rows.u.to_numpy(), np.sqrt(rng.choice(VARIANCES, 3))
    total = sd[0] * rng.normal(size=q)[g] * ("g)" in term or "north" in term)
    if "(u" in term:
        curve = np.sin(2 * np.pi * u + rng.uniform(0, 6) + rows.z * ("by=C" in term) + rows.east * ("te" in term))
        total = total + sd[1] * curve * (rows.x / 2 if "by=x" in term else 1)
    if "):" in term:
        total = total + sd[2] * _series(rng, q, 6)[g, h] / 2
    return total


def _respond(rng, name, link, eta):
    """The response and its trials. Where a link can leave the range, the true means stay well inside it."""
    family = make_family(name.removeprefix("quasi"), link)
    n = np.ones(len(eta))
    if family.takes_trials:
        n = rng.integers(1, 1 + rng.choice([1, 5, 20]), len(eta)) + (0 if family.is_unbounded else 15)
    if family.is_linear or (family.is_unbounded and family.means[0] == 0):
        eta = eta + (rng.uniform(-1, 0.5) if family.takes_trials else rng.uniform(0, 2.5))
    else:
        eta = family.link.link(np.array([0.4 if family.takes_trials else 30.0])) * (1 + 0.6 * np.tanh(eta / 4))
    mu = family.link.inverse(eta)
    noise = rng.choice([0.1, 0.5, 2] if family.is_unbounded else [0.02, 0.1, 0.2])
    return family.distribution().draw(
        rng, mu, n, np.array([noise * (20 if family.means[0] < 0 and not family.is_linear else 1)])
    ), n


def _respond_further(rng, options, zeros, rows, eta):
    """A quarter of the counts have no overdispersion, and of the inflated ones no excess zeros."""
    family, n = make_family(options["family"], options["link"], zeros), np.ones(len(eta))
    if family.takes_trials:
        n = rng.integers(2, 3 + rng.choice([5, 20]), len(eta))
    psi = {
        "tweedie": [rng.choice([0.3, 1, 4]), rng.choice([1.2, 1.5, 1.8])],
        "beta": [rng.choice([5, 20, 200])],
        "beta_binomial": [rng.choice([1e-9, 0.03, 0.2, 1])],
        "gamma": [rng.choice([0.1, 0.5, 2])],
    }.get(family.name, [rng.choice([1e-9, 0.1, 0.5, 2])])
    further = []
    if zeros:
        options[zeros] = f"~ {(term := rng.choice(['1', 'x', 'z']))}"
        level = rng.choice([-30 if family.is_mixture else -3, -2, -1, 0])
        further.append(level + 0.7 * np.asarray(rows.get(term, 0 * eta)))
    eta = eta + (rng.uniform(-1, 0.5) if family.means[1] == 1 else rng.uniform(0.5, 2.5))
    if family.name == "beta":  # or shares would round to 0 and 1
        eta = family.link.link(0.5 + 0.45 * np.tanh(eta / 2))
    return family.distribution(further).draw(rng, family.link.inverse(eta), n, np.array(psi, float)), n


def generate(seed, suite="plain"):
    """As many seeds in a row as the suite has cases give each once."""
    rng, cases = np.random.default_rng(seed), SUITES[suite]
    (family, link, zeros), term = cases[seed * 37 % len(cases)]  # a stride that is prime to their number
    q = int(rng.integers(6, 61))
    g = np.repeat(np.arange(q), 1 + rng.geometric(1 / rng.choice([3, 6, 15]), q))
    side = int(np.ceil(np.sqrt(q)))
    points = np.column_stack(np.divmod(np.arange(q), side)) + rng.uniform(-0.3, 0.3, (q, 2))
    rows = pd.DataFrame({"g": g, "h": rng.integers(6, size=len(g)), "x": rng.normal(size=len(g))})
    rows = rows.assign(z=rng.integers(2, size=len(g)), east=points[g, 0], north=points[g, 1])
    if suite == "penalised":
        rows["u"] = rng.random(len(g))
    own = (_curves_and_interactions if suite == "penalised" else _effects)(rng, term, rows, q)
    eta = np.asarray(0.4 * rows.x - 0.3 * rows.z + own)
    options = {"family": family, "link": link}
    plain = family not in FURTHER and not zeros
    rows["y"], rows["n"] = (
        _respond(rng, family, link, eta) if plain else _respond_further(rng, options, zeros, rows, eta)
    )
    if FAMILIES[family].takes_trials:
        options["trials"] = "n"
    if any(name in term for name in ("leroux", "icar", "bym2")):
        options["graph"] = _lattice(q)
    return Generated(seed, term, rows, options)
