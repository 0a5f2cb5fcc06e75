"""Small seeded models: every family and link, crossed with every kind of term.

The rows have a grouping g, whose levels also lie near the points (east, north) of a lattice; a second grouping or time
h; a normal covariate x and a binary one z; and for smooths a uniform one, u. Tests name models by their seeds, so the
order of the draws must not change.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bigglmm.families import FAMILIES, ZERO_PARTS, make_family

VARIANCES = (0.0, 0.05, 0.3, 1.0, 4.0)
N_TIMES = 6  # the levels of h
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
# Each kind is a family, a link, and the argument that gives it a part for zeros.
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
    """A model with its rows. `options` has the other arguments of `fit`."""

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


def _lattice(n_groups):
    """Return the edges of a square lattice, whose last row may be short."""
    width = int(np.ceil(np.sqrt(n_groups)))
    across = [(group, group + 1) for group in range(n_groups - 1) if (group + 1) % width]
    down = [(group, group + width) for group in range(n_groups - width)]
    return pd.DataFrame(across + down, columns=["from", "to"])


def _ar1_series(rng, n_series, length):
    """Return series of unit variance with one correlation, (n_series, length)."""
    rho = rng.choice([-0.5, 0, 0.5, 0.9, 0.99])
    series = rng.normal(size=(n_series, length))
    for t in range(1, length):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series


def _draw_sds(rng):
    return np.sqrt(rng.choice(VARIANCES, 3))


def _random_effects(rng, term, rows, n_groups):
    """Return the term's share of each row's predictor."""
    g = rows.g.to_numpy()
    h = rows.h.to_numpy()
    sd = _draw_sds(rng)
    if "|" in term:
        return _grouped_effects(rng, term, rows, n_groups, sd)
    if term.startswith("ar1") and "by" in term:
        return sd[0] * _ar1_series(rng, n_groups, N_TIMES)[g, h]
    if term.startswith("ar1"):
        return sd[0] * _ar1_series(rng, 1, n_groups)[0, g]
    if term.startswith("rw"):
        walk = rng.normal(size=n_groups).cumsum()
        field = walk if "rw1" in term else walk.cumsum()
    else:
        points = rows.groupby("g")[["east", "north"]].first().to_numpy()
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        correlation = np.exp(-distances / rng.choice([0.3, 1, 3]))
        field = np.linalg.cholesky(correlation) @ rng.normal(size=n_groups)
    standardized = (field - field.mean()) / field.std()
    return sd[0] * standardized[g]


def _grouped_effects(rng, term, rows, n_groups, sd):
    """Return each row's intercept by g, plus whichever slopes and other intercepts the term has."""
    g = rows.g.to_numpy()
    h = rows.h.to_numpy()
    u = rng.normal(size=(n_groups, 3))
    rho = 0 if "||" in term else rng.choice([-0.9, 0, 0.5, 1])
    u[:, 1] = rho * u[:, 0] + np.sqrt(1 - rho**2) * u[:, 1]
    effects_by_spelling = {
        "x": u[g, 1] * rows.x / 2,
        "z": u[g, 2] * rows.z / 2,
        "/": rng.normal(size=(n_groups, N_TIMES))[g, h],
        "| h": rng.normal(size=N_TIMES)[h],
    }
    further = [effects for spelling, effects in effects_by_spelling.items() if spelling in term]
    return sd[0] * u[g, 0] + sum(scale * effects for scale, effects in zip(sd[1:], further, strict=False))


def _curves_and_interactions(rng, term, rows, n_groups):
    """Return the share of each row's predictor that belongs to a term of `PENALISED`."""
    g = rows.g.to_numpy()
    h = rows.h.to_numpy()
    sd = _draw_sds(rng)
    intercepts = sd[0] * rng.normal(size=n_groups)[g]
    has_groups = "g)" in term or "north" in term
    total = intercepts if has_groups else np.zeros(len(rows))
    if "(u" in term:
        angle = 2 * np.pi * rows.u.to_numpy() + rng.uniform(0, 6)
        if "by=C" in term:
            angle = angle + rows.z
        if "te" in term:
            angle = angle + rows.east
        multiplier = rows.x / 2 if "by=x" in term else 1
        total = total + sd[1] * np.sin(angle) * multiplier
    if "):" in term:
        total = total + sd[2] * _ar1_series(rng, n_groups, N_TIMES)[g, h] / 2
    return total


def _respond(rng, name, link, eta):
    """Return the response and its trials. Where a link can leave the range, the true means stay well inside it."""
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
    if family.means[0] < 0 and not family.is_linear:  # a normal response around a mean of 30
        noise = 20 * noise
    return family.distribution().draw(rng, mu, n, np.array([noise])), n


def _respond_further(rng, options, zeros, rows, eta):
    """Return the response and its trials for the further families, and add the zeros' formula to the options.

    A quarter of the counts have no overdispersion, and a quarter of the inflated ones have no excess zeros.
    """
    family = make_family(options["family"], options["link"], zeros)
    n = np.ones(len(eta))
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
        term = rng.choice(["1", "x", "z"])
        options[zeros] = f"~ {term}"
        level = rng.choice([-30 if family.is_mixture else -3, -2, -1, 0])
        further.append(level + 0.7 * np.asarray(rows.get(term, 0 * eta)))
    eta = eta + (rng.uniform(-1, 0.5) if family.means[1] == 1 else rng.uniform(0.5, 2.5))
    if family.name == "beta":  # or shares would round to 0 and 1
        eta = family.link.link(0.5 + 0.45 * np.tanh(eta / 2))
    return family.distribution(further).draw(rng, family.link.inverse(eta), n, np.array(psi, float)), n


def _draw_covariates(rng, n_groups):
    mean_size = rng.choice([3, 6, 15])
    g = np.repeat(np.arange(n_groups), 1 + rng.geometric(1 / mean_size, n_groups))
    width = int(np.ceil(np.sqrt(n_groups)))
    points = np.column_stack(np.divmod(np.arange(n_groups), width)) + rng.uniform(-0.3, 0.3, (n_groups, 2))
    return pd.DataFrame(
        {
            "g": g,
            "h": rng.integers(N_TIMES, size=len(g)),
            "x": rng.normal(size=len(g)),
            "z": rng.integers(2, size=len(g)),
            "east": points[g, 0],
            "north": points[g, 1],
        }
    )


def generate(seed, suite="plain"):
    """Return the model of a seed. As many seeds in a row as the suite has cases give each case once."""
    rng = np.random.default_rng(seed)
    cases = SUITES[suite]
    (family, link, zeros), term = cases[seed * 37 % len(cases)]  # a stride that is prime to their number
    n_groups = int(rng.integers(6, 61))
    rows = _draw_covariates(rng, n_groups)
    if suite == "penalised":
        rows["u"] = rng.random(len(rows))
        effects = _curves_and_interactions(rng, term, rows, n_groups)
    else:
        effects = _random_effects(rng, term, rows, n_groups)
    eta = np.asarray(0.4 * rows.x - 0.3 * rows.z + effects)
    options = {"family": family, "link": link}
    if family in FURTHER or zeros:
        rows["y"], rows["n"] = _respond_further(rng, options, zeros, rows, eta)
    else:
        rows["y"], rows["n"] = _respond(rng, family, link, eta)
    if FAMILIES[family].takes_trials:
        options["trials"] = "n"
    if any(name in term for name in ("leroux", "icar", "bym2")):
        options["graph"] = _lattice(n_groups)
    return Generated(seed, term, rows, options)
