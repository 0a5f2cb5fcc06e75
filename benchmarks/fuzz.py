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

# What is put into a text to damage it.
WORDS = [
    *"\"\n\r\t ;,|()[]{}=`'~+-*/:^%$.#\\<>!&0",
    *("-1", "9" * 25, "9" * 400, "1e308", "1e-320", "nan", "inf", "NA", "True", "None", "null", "[]", "{}", '""', "c("),
    *("\0", "\x1a", "\ufeff", "\u2212", "\u00b2", "\u0663", "\uff11", "\u00e9", "\u20ac", "\u2028", "sep=;\n"),
    *("2020-02-30", "0000-01-01", "9999-12-31", "31/12/69", "25:61", "+99:99", "Jan", "PM", "202013", "%d", "%Q"),
    *"xgtdzk",
    *(" in ", " and ", "not ", "log(", "C(", "I(", "bs(", "ar1(", "offset(", "by=", "df="),
]
# The sound inputs that are damaged.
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
# What replaces a part of a table or a list.
VALUES = [0, -1, 2, 10**18, 0.5, 1e300, True, "", "x", "g", "rows.csv", [], [[]], [1], ["x", 2], {}, {"a": 1}, [{}]]
# The formulas of the stored fits, with their other arguments.
STORED_MODELS = [
    ("y ~ bs(x, df=4) + g + icar(t)", {"family": "poisson", "graph": [(j, j + 1) for j in range(4)]}),
    ("y ~ k + I(k > 'low') + ar1(z) + (1 + x | g)", {"family": "poisson"}),
    ("y ~ exponential(x, t)", {"family": "poisson"}),
    ("y ~ x + k + (1 | g)", {"family": "negative_binomial", "zero_inflation": "~ k", "method": "quadrature"}),
]
TWO_PART_MODEL = 3

_PATH_OUT_OF_FOLDER = re.compile(r"(?<!tcp)://|::|\\u|[\"']\s*[/~*]|\.\.|[\"']\.[\"'/]")
_SLOW_SECONDS = 20
_MOST_BYTES = 2**32


@cache
def rows():
    """Return a small table with a column of each type."""
    rng = np.random.default_rng(0)
    n_rows = 40
    index = np.arange(n_rows)
    start = pd.Timestamp("2020-01-01")
    levels = ["low", "mid", "high"]
    return pd.DataFrame(
        {
            "y": rng.integers(0, 4, n_rows),
            "n": 5,
            "x": rng.normal(size=n_rows),
            "g": rng.choice(list("abc"), n_rows),
            "t": index % 5,
            "k": pd.Categorical(np.resize(levels, n_rows), levels, ordered=True),
            "d": start + pd.to_timedelta(index % 7, "D"),
            "z": (start + pd.to_timedelta(index % 9, "h")).tz_localize("Europe/Berlin"),
        }
    )


def damaged(rng, text):
    """Return the text with a few of its words or characters changed."""
    pieces = re.findall(r"\w+|.", text, re.S) if rng.random() < 0.7 else list(text)
    if rng.random() < 0.5:
        _replace_words(rng, pieces)
    else:
        for _ in range(rng.choice([1, 1, 1, 2, 2, 3, 6])):
            _splice(rng, pieces)
    return "".join(pieces)


def _replace_words(rng, pieces):
    """Put a word for a word, which keeps the syntax and so gets further into the parser."""
    positions = [position for position, piece in enumerate(pieces) if piece.isalnum()]
    foreign_words = [word for word in WORDS if word[-1].isalnum()]
    n_replaced = min(len(positions), rng.choice([1, 1, 2]))
    for position in rng.sample(positions, n_replaced):
        pieces[position] = rng.choice([pieces[rng.choice(positions)], rng.choice(foreign_words)])


def _splice(rng, pieces):
    """Replace a run of pieces by nothing, by a foreign word, or by copies of another run."""
    start = rng.randrange(len(pieces) + 1)
    length = rng.choice([0, 1, 1, 1, 2, 8])
    source = rng.randrange(len(pieces) + 1)
    copied = pieces[source : source + rng.choice([1, 1, 4, 30])]
    replacements = [[], [rng.choice(WORDS)], [rng.choice(WORDS)], copied, copied * rng.choice([2, 300])]
    pieces[start : start + length] = rng.choice(replacements)


def encoded(rng, text):
    """Return the text as bytes, which are now and then in another encoding, compressed or corrupt."""
    data = text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")
    if rng.random() < 0.1:
        data = gzip.compress(data, mtime=0)
    position = rng.randrange(len(data) + 1)
    if rng.random() < 0.9:
        return data
    return data[:position] + rng.randbytes(2) + data[position + rng.choice([2, 1000]) :]


def altered(rng, tree, values=VALUES):
    """Return a copy of nested dicts and lists in which one part is replaced or removed."""
    if not isinstance(tree, dict | list) or not tree or rng.random() < 0.08:
        return damaged(rng, tree) if isinstance(tree, str) and rng.random() < 0.5 else rng.choice(values)
    tree = tree.copy()
    key = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    tree[key] = altered(rng, tree[key], values)
    if rng.random() < 0.05:
        del tree[key]
    return tree


def toml(value):
    """Return a value as inline TOML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value)


# Each of the cases below takes a generator and an empty folder, and tells whether its damaged input was read.


def formulas(rng, folder):
    formula = damaged(rng, rng.choice(FORMULAS))
    return bigglmm.check(formula, rows(), family="poisson" if formula.startswith("y") else "binomial").ok


def zeros(rng, folder):
    terms = rng.choice(["~ 1", "~ x + g", "~ 0 + C(g):bs(x, df=4)", "k * log(x + 9) - 1"])
    return bigglmm.check("y ~ x", rows(), family="poisson", hurdle=damaged(rng, terms)).ok


def where(rng, folder):
    source = bigglmm.Source(rows(), where=damaged(rng, rng.choice(CONDITIONS)))
    return bigglmm.check("y ~ 1", source, family="poisson").ok


def text(rng, folder):
    path = folder / "a.csv"
    path.write_bytes(encoded(rng, damaged(rng, rng.choice(TEXTS))))
    formula = rng.choice(["y ~ x + (1 | g) + (1 | d)", "y ~ C(x) + g", "y ~ d", "y ~ ar1(d)"])
    return bigglmm.check(formula, bigglmm.Source(path, **rng.choice(OPTIONS)), family="poisson").ok


def neighbours(rng, folder):
    name = rng.choice(list(GRAPHS))
    is_geojson = name == "g.geojson"
    if is_geojson and rng.random() < 0.7:
        content = json.dumps(altered(rng, json.loads(GRAPHS[name]), [*VALUES, None]))
    else:
        content = damaged(rng, GRAPHS[name])
    (folder / name).write_bytes(encoded(rng, content))
    graph = read_graph(bigglmm.Graph(folder / name, "id" if is_geojson else None))
    assert len(graph.ids) > graph.edges.max(initial=-1)
    return True


def pipelines(rng, folder):
    rows().to_csv(folder / "rows.csv")
    (folder / "links.csv").write_text("a,b\n0,1\n1,2\n")
    is_valid_toml = rng.random() < 0.8
    content = _toml_file(altered(rng, PIPELINE)) if is_valid_toml else damaged(rng, _toml_file(PIPELINE))
    if _PATH_OUT_OF_FOLDER.search(content):
        return False
    (folder / "p.toml").write_bytes(encoded(rng, content))
    return bool(read_pipeline(folder / "p.toml").models)


def _toml_file(top):
    if not isinstance(top, dict):
        return str(top)
    return "".join(f"{key} = {toml(value)}\n" for key, value in top.items())


def fits(rng, folder):
    return _load_damaged_fit(rng, folder, rng.randrange(TWO_PART_MODEL))


def two_parts(rng, folder):
    return _load_damaged_fit(rng, folder, TWO_PART_MODEL)


@cache
def stored(number):
    """Return the text of the index and the bytes of the arrays of one stored fit."""
    formula, options = STORED_MODELS[number]
    with tempfile.TemporaryDirectory() as folder:
        bigglmm.fit(formula, rows(), **options).save(folder)
        return Path(folder, storage.INDEX).read_text(), Path(folder, storage.ARRAYS).read_bytes()


def _load_damaged_fit(rng, folder, number):
    """Most damaged fits get a new checksum, or none would be read beyond it."""
    index, arrays = stored(number)
    choice = rng.random()
    if choice < 0.2:
        index = damaged(rng, index)
        if choice >= 0.1:
            arrays = arrays[: rng.randrange(len(arrays))]
    else:
        content = json.loads(index)
        if choice < 0.6:
            content["fit"] = altered(rng, content["fit"], [*VALUES, None])
        else:
            arrays = _with_one_array_altered(rng, arrays)
        index = json.dumps(content | {"sha256": storage.checksum(content, arrays)})
    (folder / storage.INDEX).write_bytes(index.encode())
    (folder / storage.ARRAYS).write_bytes(arrays)
    fit = bigglmm.load(folder)
    return bool(str(fit.summary()) and len(fit.predict(rows())))


def _with_one_array_altered(rng, npz):
    arrays = dict(np.load(io.BytesIO(npz)))
    name = rng.choice(list(arrays))
    array = arrays[name]
    arrays[name] = rng.choice(
        [array[:-1], array[::-1], array[None], array.astype(str), np.zeros_like(array), array[:0]]
    )
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


PARSERS = {case.__name__: case for case in (formulas, zeros, where, text, neighbours, pipelines, fits, two_parts)}


def attempt(name, seed):
    """Return what became of a case: "read", "refused", or the fault, with its place on the first line."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            was_read = PARSERS[name](random.Random(f"{name} {seed}"), Path(folder))
        except bigglmm.BigGLMMError:
            was_read = False
        except Exception as error:
            return _describe_fault(error)
    return "read" if was_read else "refused"


def _describe_fault(error):
    frames = traceback.extract_tb(error.__traceback__)
    our_frames = [frame for frame in frames if f"{os.sep}bigglmm{os.sep}" in frame.filename]
    last = (our_frames or frames)[-1]
    return f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}\n{str(error)[:150]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", metavar="|".join(PARSERS))
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--cases", type=int, help="of each parser")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    counts_by_parser = {name: Counter() for name in args.parsers or PARSERS}
    fault_places = set()
    deadline = time.monotonic() + args.seconds
    for seed in itertools.islice(itertools.count(args.seed), args.cases):
        for name, counts in counts_by_parser.items():
            started = time.process_time()
            outcome = attempt(name, seed)
            if time.process_time() - started >= _SLOW_SECONDS:
                outcome = f"slow, and {outcome}"
            if outcome in ("read", "refused"):
                counts[outcome] += 1
                continue
            counts["faults"] += 1
            place, _, _ = outcome.partition("\n")
            if place not in fault_places:
                fault_places.add(place)
                print(f"{name}, seed {seed}: {' '.join(outcome.split())}", flush=True)
        if time.monotonic() > deadline:
            break
    for name, counts in counts_by_parser.items():
        print(f"{name}: {dict(counts)}")
    return bool(fault_places)


if __name__ == "__main__":
    raise SystemExit(main())
