"""Damaged input ends in a result or a refusal: python -m benchmarks.fuzz [--seconds 60] [--seed 0] [parsers].

Each case is made from its seed alone, so `--seed S --cases 1` repeats it. Exits with 1 after any other exception, or
a case that takes more than 20 seconds of the processor. The process may have 4 GB.
"""

import argparse
import gzip
import io
import itertools
import json
import os
import random
import re
import resource
import tempfile
import time
import traceback
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bigglmm
from bigglmm.io.graphs.graph import read_graph
from bigglmm.pipeline.reading import read_pipeline
from bigglmm.results import storage

WORDS = [
    *"\"\n\r\t ;,|()[]{}=`'~+-*/:^%$.#\\<>!&0",
    *("-1", "9" * 25, "9" * 400, "1e308", "1e-320", "nan", "inf", "NA", "True", "None", "null", "[]", "{}", '""', "c("),
    *("\0", "\x1a", "\ufeff", "\u2212", "\u00b2", "\u0663", "\uff11", "\u00e9", "\u20ac", "\u2028", "sep=;\n"),
    *("2020-02-30", "0000-01-01", "9999-12-31", "31/12/69", "25:61", "+99:99", "Jan", "PM", "202013", "%d", "%Q"),
    *(
        "x",
        "g",
        "t",
        "d",
        "z",
        "k",
        " in ",
        " and ",
        "not ",
        "log(",
        "C(",
        "I(",
        "bs(",
        "ar1(",
        "offset(",
        "by=",
        "df=",
    ),
]
FORMULAS = [
    "cbind(y, n - y) ~ C(g, ref='a') * bs(x, df=4) + I(x ^ 2 > 1) + (1 + x || g) - 1",
    "y ~ poly(x, 2) + scale(t):g + offset(log(n)) + ar1(t, by=g, step=1) + (1 | g/k)",
    "y ~ cr(d, knots=[2020-01-03]) + I(g in ['a', 'b']) + rw1(z, step='hour') + I(d >= date('2020-01-02'))",
    "I(y > 1) ~ (x + k + g)**2 + np.sqrt(abs(`x`)) + exponential(x, t, nugget=True)",
    "y ~ g + s(x, k=4, by=g) + s(t, bs='cc', k=4, period=[0, 5]) + te(x, d, k=c(3, 3)) + iid(g) * ar1(t)",
]
CONDITIONS = [
    "x > -1 and (g != 'c' or not t in [1, 2])",
    "d >= 2020-01-02 and z < '2020-01-03' or log(n) // 2 % 3 == 0",
    "k >= 'mid' & (d - z > 0.5) | 0 < t <= 4",
]
TEXTS = [
    'y;"x";g;d\n1;0,5;a;31/01/2020\n0;1,5;b;01/02/2020\n3;2;a;02/02/2020\n2;NA;b;03/02/2020\n4;1;b;04/02/2020\n',
    'Title\n\n"y","x","g","d"\n1,"$1,200.50","NA",05JAN21:10:00:00\n2,($3.00),"ZA",06JAN21:11:00:00\n0,$-,"ZA",07JAN21:09:00:00\n',
    "y\tx\tg\td\n1\t5%\t01\t2021-03-28T01:00:00.5+01:00\n5\t6.5%\t1\t2021-03-28T03:00:00+02:00\n2\t0\t1\t\n3\t1%\t01\t2021-03-29T03:00Z\n",
    "y x g d\n1 1e3 250.0 202001\n2 7- 250.00 202102\n4 3 250.0 202103\n3 .5 250.1 202104\n",
]
OPTIONS = [{}, {}, {"dayfirst": True}, {"decimal": ","}, {"na_values": ["a", 1]}, {"keep_default_na": False}] + [
    {"dtype": {column: to}} for column in "xgd" for to in ("text", "number", "category", "date", "excel", "%Y%m")
]
SQUARE = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]}
GRAPHS = {
    "g.gal": "0 3 name id\n1 1\n2\n2 2\n1 3\n3 1\n2\n",
    "g.gwt": "0 2 name id\n1 2 0.5\n2 1 0.5\n",
    "g.graph": "3\n1 1 2\n2 2 1 3\n3 1 2\n",
    "g.txt": "list(num = c(1, 2, 1), adj = c(2, 1, 3, 2), sumNumNeigh = 4)",
    "edges.csv": "OBJECTID,from,to,adjacent\n1,1,2,1\n2,2,3,1\n3,1,3,0\n4,3,4,1\n",
    "matrix.csv": ",V1,V2,V3\n1,0,1,0\n2,1,0,1\n3,0,1,0\n",
    "cells.csv": 'id,list\na,b\nb,"a, c"\nc,[b]\n',
    "across.csv": "id,n,n1,n2\n1,1,2\n2,2,1,3\n3,1,2,\n",
    "g.geojson": json.dumps(
        {"type": "FeatureCollection", "features": [{"properties": {"id": j}, "geometry": SQUARE} for j in (1, 2)]}
    ),
}
PIPELINE = {
    "out": "o",
    "storage_options": {},
    "data": {"path": "rows.csv", "where": "x > 1", "dtype": {"g": "text"}, "na_values": [-9], "sep": ","},
    "cluster": {"memory_limit": "1GB", "scheduler": "tcp://127.0.0.1:1", "tls_cert": "a"},
    "models": {
        "a": {
            "formula": "y ~ x + icar(t)",
            "family": "poisson",
            "link": "log",
            "graph": {"source": "links.csv", "ids": [0, 1, 2], "symmetrize": True, "columns": ["a", "b"]},
            "method": "laplace",
            "reml": False,
            "blocks": [["x"]],
            "control": {"tol": 1e-6, "fixed": {"icar(t)": {"sigma2": 1}}},
            "seed": 1,
            "refine": "la2b",
            "predict": {"data": "rows.csv", "keep": ["g"], "random": ["t"], "alpha": 0.1, "kind": "link"},
            "map": "links.csv",
        }
    },
}
VALUES = [0, -1, 2, 10**18, 0.5, 1e300, True, "", "x", "g", "rows.csv", [], [[]], [1], ["x", 2], {}, {"a": 1}, [{}]]


@cache
def rows():
    rng, at = np.random.default_rng(0), np.arange(40)
    start, levels = pd.Timestamp("2020-01-01"), ["low", "mid", "high"]
    table = {
        "y": rng.integers(0, 4, 40),
        "n": 5,
        "x": rng.normal(size=40),
        "g": rng.choice(list("abc"), 40),
        "t": at % 5,
    }
    table |= {"k": pd.Categorical(np.resize(levels, 40), levels, True), "d": start + pd.to_timedelta(at % 7, "D")}
    return pd.DataFrame(table).assign(z=(start + pd.to_timedelta(at % 9, "h")).tz_localize("Europe/Berlin"))


def damaged(rng, text):
    parts = re.findall(r"\w+|.", text, re.S) if rng.random() < 0.7 else list(text)
    if rng.random() < 0.5:  # a word for a word keeps the syntax, and so gets further
        words = [j for j, part in enumerate(parts) if part.isalnum()]
        for j in rng.sample(words, min(len(words), rng.choice([1, 1, 2]))):
            parts[j] = rng.choice([parts[rng.choice(words)], rng.choice([w for w in WORDS if w[-1].isalnum()])])
        return "".join(parts)
    for _ in range(rng.choice([1, 1, 1, 2, 2, 3, 6])):
        at, size = rng.randrange(len(parts) + 1), rng.choice([0, 1, 1, 1, 2, 8])
        copied = parts[(other := rng.randrange(len(parts) + 1)) : other + rng.choice([1, 1, 4, 30])]
        parts[at : at + size] = rng.choice(
            [[], [rng.choice(WORDS)], [rng.choice(WORDS)], copied, copied * rng.choice([2, 300])]
        )
    return "".join(parts)


def encoded(rng, text):
    data = text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")
    data = gzip.compress(data, mtime=0) if rng.random() < 0.1 else data
    at = rng.randrange(len(data) + 1)
    return data if rng.random() < 0.9 else data[:at] + rng.randbytes(2) + data[at + rng.choice([2, 1000]) :]


def altered(rng, tree, values=VALUES):
    """With one of its parts replaced or removed."""
    if not isinstance(tree, dict | list) or not tree or rng.random() < 0.08:
        return damaged(rng, tree) if isinstance(tree, str) and rng.random() < 0.5 else rng.choice(values)
    tree, key = tree.copy(), rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    tree[key] = altered(rng, tree[key], values)
    if rng.random() < 0.05:
        del tree[key]
    return tree


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(part)}" for key, part in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def formulas(rng, folder):
    formula = damaged(rng, rng.choice(FORMULAS))
    return bigglmm.check(formula, rows(), family="poisson" if formula.startswith("y") else "binomial").ok


def zeros(rng, folder):
    terms = rng.choice(["~ 1", "~ x + g", "~ 0 + C(g):bs(x, df=4)", "k * log(x + 9) - 1"])
    return bigglmm.check("y ~ x", rows(), family="poisson", hurdle=damaged(rng, terms)).ok


def where(rng, folder):
    return bigglmm.check(
        "y ~ 1", bigglmm.Source(rows(), where=damaged(rng, rng.choice(CONDITIONS))), family="poisson"
    ).ok


def text(rng, folder):
    (path := folder / "a.csv").write_bytes(encoded(rng, damaged(rng, rng.choice(TEXTS))))
    formula = rng.choice(["y ~ x + (1 | g) + (1 | d)", "y ~ C(x) + g", "y ~ d", "y ~ ar1(d)"])
    return bigglmm.check(formula, bigglmm.Source(path, **rng.choice(OPTIONS)), family="poisson").ok


def neighbours(rng, folder):
    name = rng.choice(list(GRAPHS))
    if name == "g.geojson" and rng.random() < 0.7:
        content = json.dumps(altered(rng, json.loads(GRAPHS[name]), [*VALUES, None]))
    else:
        content = damaged(rng, GRAPHS[name])
    (folder / name).write_bytes(encoded(rng, content))
    graph = read_graph(bigglmm.Graph(folder / name, "id" if name == "g.geojson" else None))
    assert len(graph.ids) > graph.edges.max(initial=-1)
    return True


def pipelines(rng, folder):
    rows().to_csv(folder / "rows.csv")
    (folder / "links.csv").write_text("a,b\n0,1\n1,2\n")
    top = altered(rng, PIPELINE) if (is_toml := rng.random() < 0.8) else PIPELINE
    content = "".join(f"{key} = {toml(part)}\n" for key, part in top.items()) if isinstance(top, dict) else str(top)
    content = content if is_toml else damaged(rng, content)
    if re.search(r"(?<!tcp)://|::|\\u|[\"']\s*[/~*]|\.\.|[\"']\.[\"'/]", content):
        return False  # a path that may lead out of the folder
    (folder / "p.toml").write_bytes(encoded(rng, content))
    return bool(read_pipeline(folder / "p.toml").models)


@cache
def stored(number):
    formula = ["y ~ bs(x, df=4) + g + icar(t)", "y ~ k + I(k > 'low') + ar1(z) + (1 + x | g)", "y ~ exponential(x, t)"]
    options = {"graph": [(j, j + 1) for j in range(4)]} if number == 0 else {}
    if number == 3:
        formula.append("y ~ x + k + (1 | g)")
        options = {"family": "negative_binomial", "zero_inflation": "~ k", "method": "quadrature"}
    with tempfile.TemporaryDirectory() as folder:
        bigglmm.fit(formula[number], rows(), **{"family": "poisson"} | options).save(folder)
        return Path(folder, storage.INDEX).read_text(), Path(folder, storage.ARRAYS).read_bytes()


def fits(rng, folder, number=None):
    """Most get a new checksum, or none would be read beyond it."""
    (index, arrays), choice = stored(number or rng.randrange(3)), rng.random()
    if choice < 0.2:
        index, arrays = damaged(rng, index), arrays if choice < 0.1 else arrays[: rng.randrange(len(arrays))]
    else:
        index = json.loads(index)
        if choice < 0.6:
            index["fit"] = altered(rng, index["fit"], [*VALUES, None])
        else:
            loaded, file = dict(np.load(io.BytesIO(arrays))), io.BytesIO()
            own = loaded[name := rng.choice(list(loaded))]
            loaded[name] = rng.choice([own[:-1], own[::-1], own[None], own.astype(str), np.zeros_like(own), own[:0]])
            np.savez(file, **loaded)
            arrays = file.getvalue()
        index = json.dumps(index | {"sha256": storage.checksum(index, arrays)})
    (folder / storage.INDEX).write_bytes(index.encode())
    (folder / storage.ARRAYS).write_bytes(arrays)
    fit = bigglmm.load(folder)
    return bool(str(fit.summary()) and len(fit.predict(rows())))


def two_parts(rng, folder):
    return fits(rng, folder, 3)


PARSERS = {own.__name__: own for own in (formulas, zeros, where, text, neighbours, pipelines, fits, two_parts)}


def attempt(name, seed):
    """What became of a case: read, refused, or the fault."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            outcome = "read" if PARSERS[name](random.Random(f"{name} {seed}"), Path(folder)) else "refused"
        except bigglmm.BigGLMMError:
            outcome = "refused"
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if f"{os.sep}bigglmm{os.sep}" in frame.filename][-1:] or frames[-1:]
            outcome = f"{type(error).__name__} at {Path(last[0].filename).name}:{last[0].lineno}\n{str(error)[:150]}"
    return outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", metavar="|".join(PARSERS))
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--cases", type=int, help="of each parser")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    a = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
    counts, seen, end = {name: Counter() for name in a.parsers or PARSERS}, set(), time.monotonic() + a.seconds
    for seed in itertools.islice(itertools.count(a.seed), a.cases):
        for name, own in counts.items():
            started, outcome = time.process_time(), attempt(name, seed)
            outcome = outcome if time.process_time() - started < 20 else f"slow, and {outcome}"
            own[outcome if outcome in ("read", "refused") else "faults"] += 1
            if outcome not in ("read", "refused") and (place := outcome.split("\n")[0]) not in seen:
                seen.add(place)
                print(f"{name}, seed {seed}: {' '.join(outcome.split())}", flush=True)
        if time.monotonic() > end:
            break
    print(*(f"{name}: {dict(own)}" for name, own in counts.items()), sep="\n")
    return bool(seen)


if __name__ == "__main__":
    raise SystemExit(main())
