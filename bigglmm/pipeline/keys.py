"""The keys that a pipeline may have, each with its meaning for the manual."""

from __future__ import annotations

from dataclasses import fields

from bigglmm.io.graphs.graph import Graph
from bigglmm.io.rows.source import Source

TLS = ("tls_ca_file", "tls_cert", "tls_key")
ARGUMENTS = ["formula", "family", "link", "graph", "trials", "freq_weights", "var_weights", "method", "reml"]
ARGUMENTS += ["robust", "blocks", "missing", "seed", "control", "zero_inflation", "hurdle"]

TOP = {
    "out": "the folder of the results. It and all other paths are URLs, or relative to the pipeline's file.",
    "data": "the rows of every model",
    "cluster": "where to run; by default, here",
    "models": "a table for each model, under the name of its folder",
    "storage_options": "for `out`, which otherwise takes those of `[data]` if it is in the same store",
}
SOURCE = dict.fromkeys((field.name for field in fields(Source)), "as in [`Source`](#source)")
GRAPH = dict.fromkeys((field.name for field in fields(Graph)), "as in [`Graph`](#graph)")
CLUSTER = {
    "scheduler": "the address of a dask cluster",
    "memory_limit": "for each process, unless a model has its own",
    **dict.fromkeys(TLS, "the files for a scheduler that uses TLS"),
}
MODEL = {
    **dict.fromkeys((*ARGUMENTS, "memory_limit", "checkpoint"), "as in [`fit`](#fit)"),
    "data": "a path, or keys that replace those of `[data]`",
    "progress": "accepted, as `fit` has it; the run's own setting decides",
    "refine": "a method to refine the fit by, into a folder of that name within the model's",
    "predict": "rows to predict, from the refined fit if there is one, into `predictions/`",
    "report": "`false` to write no report",
    "map": "polygons, or a table of id, x and y, for the report's map",
    "map_ids": "the property of the polygons that holds their ids",
    "labels": "a column of the map or of the rows, or a table by id, to show beside the ids in the report",
    "show_levels": "terms or columns whose single levels the report lists, although they may be people",
}
PREDICT = {
    "data": "a path, or a table with the keys of `[data]`",
    **dict.fromkeys(("kind", "interval", "random", "offset", "alpha", "exceed", "keep"), "as in `fit.predict`"),
}
TABLES = {
    "At the top": TOP,
    "`[data]`": SOURCE,
    "`[cluster]`": CLUSTER,
    "`[models.NAME]`": MODEL,
    "A model's `graph`, if it is a table; or such tables by column": GRAPH,
    "A model's `predict`": PREDICT,
}
