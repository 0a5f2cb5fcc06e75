"""Simulated policies for the tests of curves, rating tables and scores."""

import numpy as np
import pandas as pd


def policies(n=1500, seed=0):
    """Claims with their exposure, and responses of other kinds, over a few rating factors."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.integers(18, 81, n), "power": rng.uniform(40, 200, n)})
    rows["fuel"] = rng.choice(["diesel", "electric", "petrol"], n)
    rows["use"] = rng.choice(["private", "work"], n)
    rows["zone"] = rng.integers(15, size=n)
    rows["years"] = rng.uniform(0.3, 1, n)
    rows["copies"] = rng.integers(1, 4, n)
    eta = 0.2 + ((rows.age - 50) / 40) ** 2 + 0.3 * np.log(rows.power / 100) + 0.2 * (rows.fuel == "petrol")
    rows["eta"] = eta + np.random.default_rng(1).normal(0, 0.3, 15)[rows.zone]
    mean = np.exp(rows.eta) * rows.years
    rows["claims"] = rng.poisson(mean)
    rows["many"] = rng.poisson(mean * rng.gamma(2, 1, n)) * (rng.random(n) > 0.25)
    rows["cost"] = rng.gamma(3, np.exp(rows.eta) / 3)
    rows["loss"] = rng.gamma(2.0 * rows.claims, 0.5)
    rows["share"] = rng.beta(4 * np.exp(rows.eta), 6)
    rows["trials"] = rng.integers(2, 9, n)
    rows["wins"] = rng.binomial(rows.trials, rows.share)
    rows["w"] = rows.eta + rng.normal(0, 0.5, n)
    return rows
