"""The families' distributions from SciPy alone, and rows drawn from them."""

import numpy as np
import pandas as pd
from scipy import special, stats


class CompoundPoisson:
    def __init__(self, mu, phi, p):
        self.mu, self.rate = mu, mu ** (2 - p) / (phi * (2 - p))
        self.shape, self.scale = (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1)

    def _claims(self):
        top = np.max(self.rate)
        return np.arange(1, int(top + 15 * top**0.5 + 80)).reshape(-1, *[1] * np.ndim(self.rate))

    def logpdf(self, y):
        j = self._claims()
        terms = stats.poisson.logpmf(j, self.rate) + stats.gamma.logpdf(y + (y == 0), j * self.shape, scale=self.scale)
        return np.where(y == 0, -self.rate, special.logsumexp(terms, 0))

    def cdf(self, y):
        j = self._claims()
        terms = stats.poisson.pmf(j, self.rate) * stats.gamma.cdf(y, j * self.shape, scale=self.scale)
        return np.exp(-self.rate) + terms.sum(0)

    def stats(self, _):
        """The excess kurtosis, from the claims' raw moments."""
        second, fourth = (special.poch(self.shape, k) for k in (2, 4))
        return fourth / (self.rate * second**2)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)


def law(name, mu, n, values):
    """values: the family's parameters, as they are reported. n: the trials, or the variance weight."""
    a = values[0] if len(values) else None
    return {
        "poisson": lambda: stats.poisson(mu),
        "binomial": lambda: stats.binom(n, mu),
        "negative_binomial": lambda: stats.nbinom(a, a / (a + mu)),
        "negative_binomial_1": lambda: stats.nbinom(mu / a, 1 / (1 + a)),
        "gaussian": lambda: stats.norm(mu, a**0.5),
        "gamma": lambda: stats.gamma(n / a, scale=mu * a / n),
        "beta": lambda: stats.beta(mu * a, (1 - mu) * a),
        "beta_binomial": lambda: stats.betabinom(n, mu * a, (1 - mu) * a),
        "tweedie": lambda: CompoundPoisson(mu, a / n, values[1]),
    }[name]()


def log_density(name, part, y, mu, n, values, zeta=None):
    plain = law(name, mu, n, values)
    counts = hasattr(plain, "logpmf")
    log_base = plain.logpmf(y) if counts else plain.logpdf(y + (y == 0) * bool(part))
    if part is None:
        return log_base
    zero, rest = special.log_expit(zeta), special.log_expit(-zeta)
    if part == "zero_inflation":
        return np.where(y == 0, np.logaddexp(zero, rest + log_base), rest + log_base)
    return np.where(y == 0, zero, rest + log_base - (np.log(-np.expm1(plain.logpmf(0))) if counts else 0))


VALUES = {
    "poisson": [],
    "binomial": [],
    "negative_binomial": [2.0],
    "negative_binomial_1": [1.5],
    "gaussian": [0.5],
    "gamma": [0.5],
    "beta": [8.0],
    "beta_binomial": [5.0],
    "tweedie": [1.5, 1.4],
}
MODELS = [(name, None) for name in ("negative_binomial_1", "tweedie", "beta", "beta_binomial")]
MODELS += [(name, part) for name in list(VALUES)[:4] if name != "binomial" for part in ("zero_inflation", "hurdle")]
MODELS += [("gamma", "hurdle")]


def is_share(name):
    return name in ("beta", "beta_binomial", "binomial")


def mean_of(name, eta):
    return special.expit(eta) if is_share(name) else eta if name == "gaussian" else np.exp(eta)


def drawn(name, part=None, size=400, groups=20, seed=0, sd=0.5, slope=0.0):
    """Rows with a number x of few values, a factor f, groups g and an exposure; and the arguments of their fit."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": rng.integers(groups, size=size), "f": rng.choice(list("abc"), size)})
    rows["x"], rows["pop"], rows["n"] = (
        rng.integers(-2, 3, size) / 2,
        rng.integers(1, 3, size),
        rng.integers(3, 9, size),
    )
    b = rng.normal(size=(2, groups))[:, rows.g]
    eta = np.asarray(0.4 * rows.x + 0.3 * (rows.f == "b") + sd * b[0] + slope * b[1] * rows.x)
    mu = mean_of(name, eta + (0 if is_share(name) else 0.7 + np.log(rows["pop"].to_numpy())))
    plain = law(
        name, mu, rows.n.to_numpy() if "binomial" in name.split("_")[-1:] and is_share(name) else 1, VALUES[name]
    )
    y = plain.rvs(random_state=rng)
    while part == "hurdle" and not y.all():
        y = np.where(y, y, plain.rvs(random_state=rng))
    rows["y"] = y * (rng.logistic(size=size) > -1 + 0.6 * rows.x) if part else y
    options = {"family": name, "method": "laplace"} | ({part: "~ x"} if part else {})
    options |= {"trials": "n"} if name in ("binomial", "beta_binomial") else {"link": "log"} if name == "gamma" else {}
    return rows, options


def fixed_part(name):
    return "y ~ x + f" + " + offset(log(pop))" * (not is_share(name))


def row_densities(name, part, rows, params, values, effects=0.0):
    """Under `fixed_part`, with ~ x for the zeros. The effects may have leading axes."""
    X = np.column_stack([np.ones(len(rows)), rows.f == "b", rows.f == "c", rows.x])
    eta = X @ params[:4] + (0 if is_share(name) else np.log(rows["pop"].to_numpy())) + effects
    zeta = params[4] + params[5] * rows.x.to_numpy() if part else None
    n = rows.n.to_numpy() if name in ("binomial", "beta_binomial") else 1
    return log_density(name, part, rows.y.to_numpy(), mean_of(name, eta), n, values, zeta)
