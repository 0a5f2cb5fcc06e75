"""Seeded tables without totals. In many of them the design makes one label's amount the sum of the others'."""

import itertools

import numpy as np
import pandas as pd


def crossed(**levels):
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def named(rng, n):
    """Return the labels of n groups, as words or as numbers."""
    return one_of(rng, [f"g{j}" for j in range(n)], list(range(n)), list(range(1, n + 1)))


def responses(rng, n):
    mean = one_of(rng, 0.3, 2, 10, 200)
    kind = one_of(rng, "poisson", "overdispersed", "binomial", "gamma", "tweedie", "gaussian")
    if kind == "poisson":
        return rng.poisson(mean, n)
    if kind == "overdispersed":
        return rng.poisson(rng.gamma(0.5, 2 * mean, n))
    if kind == "binomial":
        return rng.binomial(one_of(rng, 1, 5, 20), 0.3, n)
    if kind == "tweedie":
        return rng.gamma(rng.poisson(0.4, n), 100 * mean).round(one_of(rng, 0, 2, 9))
    values = rng.gamma(1, mean, n) if kind == "gamma" else rng.normal(mean, mean / 4, n)
    return values.round(one_of(rng, 0, 1, 2, 9))


def with_further_columns(rng, rows):
    n = len(rows)
    further = {
        "id": np.arange(n) + one_of(rng, 0, 1, 1001),
        "year": 2000 + np.arange(n) % 5,
        "dose": np.resize(one_of(rng, [0, 1, 2, 3], [10, 20, 30], [25, 25, 50], [1, 2, 4, 8]), n),
        "trials": np.resize(one_of(rng, [10], [10, 10, 20], [100, 50, 25, 25]), n),
        "pop": rng.lognormal(8, 1.5, n).round(),
        "weight": rng.gamma(2, 1, n).round(one_of(rng, 0, 1, 9)),
        "rank": rows.y.rank(),
        "cumulative": rows.y.cumsum(),
        "age": rng.integers(18, 90, n),
    }
    return rows.assign(**{name: further[name] for name in rng.choice(list(further), rng.integers(4), replace=False)})


def observations(rng):
    n = int(np.exp(rng.uniform(np.log(5), np.log(2000))))
    groups = rng.choice(named(rng, one_of(rng, 2, 3, 5, 30)), n)
    return with_further_columns(rng, pd.DataFrame({"g": groups, "y": responses(rng, n)}))


def few_rows(rng):
    n = rng.integers(3, 13)
    return with_further_columns(rng, pd.DataFrame({"g": named(rng, n), "y": responses(rng, n)}))


def balanced(rng):
    rows = crossed(
        block=named(rng, one_of(rng, 1, 2, 4, 20)), g=named(rng, one_of(rng, 3, 4, 6)), t=range(rng.integers(1, 4))
    )
    return with_further_columns(rng, rows.assign(y=responses(rng, len(rows))))


def capital(rng):
    """One area has about half the people, who may be counted once for all years, or in thousands."""
    n = one_of(rng, 3, 5, 12, 40)
    people = rng.lognormal(10, 0.7, n)
    people[0] = people[1:].sum() * rng.uniform(0.9, 1.1)
    rows = crossed(area=named(rng, n), year=range(one_of(rng, 1, 1, 3, 10)))
    pop = people.repeat(len(rows) // n) * one_of(rng, 1, 1.01) ** rows.year
    return rows.assign(pop=pop.round(one_of(rng, 0, -3)), y=rng.poisson(pop * one_of(rng, 1e-4, 1e-3, 1e-2)))


def large_claim(rng):
    n = one_of(rng, 8, 20, 100, 500)
    claims = (1000 * rng.pareto(one_of(rng, 0.6, 1), n) * (rng.random(n) < one_of(rng, 0.2, 1))).round(
        one_of(rng, 2, 0, -2, -3)
    )
    return with_further_columns(rng, pd.DataFrame({"policy": [f"p{j}" for j in range(n)], "y": claims}))


def limits(rng):
    """Claims are paid in a few round sums."""
    n = one_of(rng, 6, 12, 40)
    claims = rng.choice([0, 250, 500, 1000, 2500, 5000, 10_000], n, p=[0.4, 0.2, 0.15, 0.1, 0.05, 0.05, 0.05])
    return pd.DataFrame({"policy": named(rng, n), "y": claims, "with_costs": claims * 1.2})


def grid(rng):
    levels = {
        "dose": one_of(rng, [0, 1, 2, 3], [10, 20, 30], [0, 25, 50, 75], [100, 250, 350], [1, 2, 3, 6]),
        "age": one_of(rng, [20, 40, 60], [25, 40, 65], [18, 30, 48]),
        "g": named(rng, 3),
        "pop": one_of(rng, [1000], [1000, 2000, 3000], [1, 10, 100]),
    }
    rows = crossed(**{name: levels[name] for name in rng.choice(list(levels), rng.integers(1, 5), replace=False)})
    return rows.assign(product=rows.select_dtypes("number").prod(axis=1)) if rng.random() < 0.5 else rows


def scenarios(rng):
    """New rows: two changes and both together, as numbers that a user would type."""
    rows = crossed(area=named(rng, one_of(rng, 1, 2, 5, 30)), plan=["first", "second", "combined"])
    spending = rng.integers(1, 20, (len(rows) // 3, 2)) * one_of(rng, 1, 50)
    return rows.assign(spending=np.column_stack([spending, spending.sum(1)]).ravel())


def fixed_margins(rng):
    sizes = one_of(rng, [50, 50, 100], [40, 60, 100], [25, 25, 50, 100], [120, 120, 120], [73, 73, 146])
    n_answers = one_of(rng, 2, 3, 5)
    rows = crossed(g=named(rng, len(sizes)), answer=named(rng, n_answers))
    return rows.assign(y=rng.multinomial(sizes, rng.dirichlet(np.full(n_answers, 5))).ravel())


def matched_sets(rng):
    """One case to k controls, who share the case's age."""
    n_sets = one_of(rng, 3, 10, 100)
    rows = crossed(set=range(n_sets), member=range(one_of(rng, 2, 3, 5)))
    rows = rows.assign(case=1 * (rows.member == 0), age=rng.integers(20, 90, n_sets)[rows.set])
    weights = np.where(rows.case, rows.member.max(), 1) * rng.integers(1, one_of(rng, 2, 30), n_sets)[rows.set]
    return rows.assign(y=responses(rng, len(rows)), weight=weights)


def frequency_matched(rng):
    """Each stratum has as many controls as it has cases of all the subtypes."""
    n_strata = one_of(rng, 1, 2, 6, 20)
    subtypes = rng.poisson(rng.uniform(0.3, 1, (n_strata, one_of(rng, 2, 3, 8))) * one_of(rng, 10, 100, 1000)) + 1
    n = np.column_stack([subtypes.sum(1), subtypes]).ravel()
    rows = crossed(stratum=named(rng, n_strata), g=named(rng, subtypes.shape[1] + 1))
    return rows.assign(n=n, y=rng.binomial(n, rng.uniform(0.05, 0.4) * rng.uniform(0.7, 1.3, len(n))))


def shared_control(rng):
    """A trial whose control arm is as large as all the treated arms together, exactly or but for a few patients."""
    n_centres = one_of(rng, 1, 2, 5, 30)
    n_treated = one_of(rng, 2, 2, 3, 8)
    blocks = rng.integers(5, one_of(rng, 6, 40, 400), n_centres)
    n = np.outer(blocks, [n_treated] + [1] * n_treated).ravel()
    n = n - rng.binomial(1, one_of(rng, 0, 0.3), len(n))
    rows = crossed(centre=named(rng, n_centres), arm=named(rng, n_treated + 1))
    risks = one_of(rng, 0.02, 0.3) * np.where(rows.arm == rows.arm[0], 1, one_of(rng, 1, 0.7))
    outcome = rng.binomial(n, risks) if rng.random() < 0.7 else rng.normal(120, 5, len(n)).round(1)
    return rows.assign(n=n, y=outcome)


def periods(rng):
    """Follow-up is cut into periods that double, as 0-1, 1-2, 2-4 and 4-8 years, so that the last is half of it."""
    widths = np.array(one_of(rng, [1, 1, 2], [1, 1, 2, 4], [1, 2, 3, 6], [5, 10, 15]))
    n_groups = one_of(rng, 1, 2, 5, 30)
    rows = crossed(g=named(rng, n_groups), period=named(rng, len(widths)))
    time = np.outer(rng.integers(20, 900, n_groups), widths).ravel()
    return rows.assign(time=time, y=rng.poisson(time * one_of(rng, 0.005, 0.1)))


def shares(rng):
    """Percentages of a whole, of which one part may be a half."""
    n_groups = one_of(rng, 1, 2, 5, 30)
    rows = crossed(g=named(rng, n_groups), part=named(rng, 3))
    percent = rng.multinomial(20, [0.5, 0.3, 0.2], n_groups).ravel() * 5
    return rows.assign(percent=percent, y=responses(rng, len(rows)))


def repeated(rng):
    """A few rows many times over, as in a resample or a table that was joined to another."""
    rows = few_rows(rng)
    if rng.random() < 0.5:
        return rows.sample(one_of(rng, 10, 100), replace=True, random_state=rng)
    return rows.merge(pd.DataFrame({"visit": range(one_of(rng, 2, 3, 10))}), how="cross")


def cumulative(rng):
    """Counts that double, or accumulate, from one time to the next."""
    n_groups = one_of(rng, 1, 3, 20)
    n_times = one_of(rng, 3, 4, 8)
    counts = rng.poisson(one_of(rng, 1, 10, 100) * one_of(rng, 1, 2) ** np.arange(n_times), (n_groups, n_times))
    rows = crossed(g=named(rng, n_groups), t=named(rng, n_times))
    return rows.assign(y=counts.ravel(), so_far=counts.cumsum(1).ravel())


def edge_list(rng):
    """A list of neighbours is read as a table too."""
    n = one_of(rng, 4, 8, 30)
    ids = one_of(rng, np.arange(n), rng.choice(np.arange(1, 3000), n, replace=False))
    return pd.DataFrame([rng.choice(ids, 2, replace=False) for _ in range(2 * n)], columns=["from", "to"])


DESIGNS = {
    design.__name__: design
    for design in [
        observations,
        few_rows,
        balanced,
        capital,
        large_claim,
        limits,
        grid,
        fixed_margins,
        matched_sets,
        frequency_matched,
        shared_control,
        periods,
        shares,
        repeated,
        cumulative,
        edge_list,
    ]
}
