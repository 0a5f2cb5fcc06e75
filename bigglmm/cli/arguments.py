"""The commands, their flags and their exit codes."""

from __future__ import annotations

import argparse
import json
import re
from typing import NoReturn

from bigglmm.version import __version__

_SWITCH = argparse.BooleanOptionalAction
_DATA_HELP = "Parquet or CSV files, folders, globs or URLs"
_CONTROL_COUNTS = {
    "max-iter": "the most iterations of each stage",
    "threads": "the cores that this process uses",
    "draws": "of each Monte Carlo chain",
    "chains": "of the Monte Carlo methods",
    "nodes": "of the quadrature, for each effect of a group",
}
_CONTROL_SWITCHES = {
    "collapse": "merge equal rows always, or never",
    "accelerate": "speed up the sweeps of a plan with several blocks",
    "profiled": "whether the coefficients follow the variances within their update",
}


class ExitCode:
    """The exit codes. Those above 128 are the shell's for the signals SIGINT and SIGPIPE."""

    DONE = 0
    REFUSED = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class _RedactingParser(argparse.ArgumentParser):
    """argparse quotes the words that it cannot place, which may be storage options or a URL. This hides secrets."""

    def error(self, message: str) -> NoReturn:
        from bigglmm.runtime.secrets import redact, remember_secrets

        for word in message.split():
            remember_secrets(word)
        # Any JSON object is cut off, except for the example in the message of _parse_json.
        without_json = re.sub(r'\{(?!"name": ).*', "{...}", message, flags=re.DOTALL)
        super().error(redact(without_json))


def _parse_json(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:  # not shown, since it may hold a key
        raise argparse.ArgumentTypeError("""must be JSON, as '{"name": "value"}'""") from None


def _parse_blocks(text: str) -> object:
    """Return JSON lists of terms, or the name of a plan."""
    return _parse_json(text) if text.lstrip().startswith("[") else text


def _parse_na_values(text: str) -> object:
    """Return a JSON list or object, or the words between commas."""
    return _parse_json(text) if text.lstrip().startswith(("[", "{")) else text.split(",")


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading")
    group.add_argument("--where", metavar="CONDITION", help='keep the rows that meet it, as "day >= 365"')
    group.add_argument("--storage-options", type=_parse_json, metavar="JSON", help="for fsspec")
    group.add_argument("--encoding", help="of a text file")
    group.add_argument("--sep", help="the separator of a text file")
    group.add_argument("--decimal", help="the decimal mark of a text file")
    group.add_argument("--dayfirst", action=_SWITCH, help="whether 01/02/2020 is the first of February")
    group.add_argument("--dtype", type=_parse_json, metavar="JSON", help="""types by column, as '{"code": "text"}'""")
    group.add_argument(
        "--na-values",
        type=_parse_na_values,
        metavar="LIST",
        help="further missing values, as --na-values=-99,unknown; or JSON",
    )
    group.add_argument("--keep-default-na", action=_SWITCH, default=True, help="whether NA and its kin are missing")


def _add_resource_flags(command: argparse.ArgumentParser, *, has_memory_limit: bool) -> None:
    group = command.add_argument_group("resources")
    group.add_argument("--scheduler", metavar="ADDRESS", help="of a dask cluster")
    for name in ("ca-file", "cert", "key"):
        group.add_argument(f"--tls-{name}", metavar="FILE", help="for a scheduler that uses TLS")
    if has_memory_limit:
        group.add_argument("--memory-limit", metavar="SIZE", help="for each process, as 2GB")
    _add_progress_flag(group)


def _add_progress_flag(command: argparse._ActionsContainer) -> None:
    command.add_argument("--progress", action=_SWITCH, default=True, help="report each stage on standard error")


def _add_model_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("model")
    families = "such as poisson, binomial, negative_binomial, gaussian, gamma, tweedie, beta or beta_binomial"
    group.add_argument("--family", required=True, help=families)
    group.add_argument("--link", help="log, logit, probit, cloglog, identity or inverse")
    group.add_argument("--zero-inflation", metavar="FORMULA", help='terms for structural zeros, as "~ x"')
    group.add_argument("--hurdle", metavar="FORMULA", help='terms for all zeros, as "~ x"')
    group.add_argument("--graph", action="append", metavar="[COLUMN=]FILE", help="neighbours; repeat it for several")
    group.add_argument(
        "--graph-ids", metavar="FILE", help="the ids of a numbered graph, one a line; or a property of polygons"
    )
    group.add_argument("--graph-columns", nargs="+", metavar="COLUMN", help="of an edge list's ids, and of its 0 or 1")
    group.add_argument("--graph-tolerance", type=float, metavar="GAP", help="between polygons that are neighbours")
    group.add_argument("--symmetrize", action="store_true", help="count one-sided links as edges")
    group.add_argument("--trials", metavar="COLUMN", help="of a binomial response")
    group.add_argument("--freq-weights", metavar="COLUMN", help="each row's number of copies")
    group.add_argument("--var-weights", metavar="COLUMN", help="a divisor of each row's variance")
    group.add_argument("--robust", metavar="COLUMN", help="clusters for sandwich standard errors")
    group.add_argument(
        "--method",
        default="auto",
        help="auto, pql, laplace, quadrature, ep, transform, la1, la2a, la2b, mcemg, saem or sml",
    )
    group.add_argument(
        "--reml",
        action=_SWITCH,
        help="integrate out the coefficients when estimating the variances; by default where that matters",
    )
    group.add_argument("--blocks", type=_parse_blocks, default="auto", help="auto, support, or JSON lists of terms")
    group.add_argument("--missing", default="drop", help="drop or raise")
    group.add_argument("--seed", type=int, default=0, help="of the Monte Carlo methods")


def _add_control_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("control")
    group.add_argument("--control", type=_parse_json, metavar="JSON", help="any of the options below")
    group.add_argument("--tol", type=float, help="in standard errors")
    for name, meaning in _CONTROL_COUNTS.items():
        group.add_argument(f"--{name}", type=int, metavar="N", help=meaning)
    for name, meaning in _CONTROL_SWITCHES.items():
        group.add_argument(f"--{name}", action=_SWITCH, help=meaning)
    group.add_argument("--variance-step", help="fisher or newton")
    group.add_argument("--sampler", help="laplace, zhang or gibbs")
    for name in ("start", "fixed"):
        group.add_argument(
            f"--{name}", type=_parse_json, metavar="JSON", help="""as '{"leroux(area)": {"lambda": 0.9}}'"""
        )


def _add_study_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--areas", type=int, metavar="N", help="in place of the study's 591")
    command.add_argument("--days", type=int, metavar="N", help="in place of the study's own number")
    command.add_argument("--seed", type=int, default=0, help="of the simulation")
    _add_progress_flag(command)


def _add_output_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help="where to save the fit, its tables and its report")
    group.add_argument("--refine", metavar="METHOD", help="then hand the sites to this method")
    group.add_argument("--checkpoint", metavar="FILE", help="from which the same command resumes")
    group.add_argument("--no-report", action="store_true", help="save the fit and its tables alone")
    group.add_argument("--map", metavar="FILE", help="polygons, or a table of id, x and y, for the report's map")
    group.add_argument("--map-ids", metavar="PROPERTY", help="the property that holds the ids")
    group.add_argument("--labels", metavar="COLUMN", help="of the map or the rows, to show beside the ids")
    group.add_argument(
        "--show-levels", nargs="+", metavar="TERM", help="list these terms' levels, though they may be people"
    )


def _add_fit_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("formula", help='as "y ~ x + offset(log(pop)) + leroux(area)"')
    command.add_argument("data", nargs="+", help=_DATA_HELP)
    _add_model_flags(command)
    _add_control_flags(command)
    _add_reading_flags(command)
    _add_resource_flags(command, has_memory_limit=True)
    _add_output_flags(command)


def _add_predict_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="DIR", help="a saved fit")
    command.add_argument("data", nargs="+", help=_DATA_HELP)
    command.add_argument("--out", required=True, help="a folder, or a .parquet, .csv or .tsv file")
    command.add_argument("--kind", default="response", help="response, link, expected or prob-zero")
    command.add_argument("--interval", default="mean", help="mean, or prediction for a new response")
    command.add_argument("--random", action=_SWITCH, default=True, help="include the random effects")
    command.add_argument("--offset", action=_SWITCH, default=True, help="include the offset; without it, rates")
    command.add_argument("--alpha", type=float, default=0.05, help="the chance that an interval leaves out")
    command.add_argument("--exceed", type=float, help="add the probability that the mean exceeds this")
    command.add_argument(
        "--keep", action="extend", nargs="+", default=[], metavar="COLUMN", help="columns to carry over"
    )
    _add_reading_flags(command)
    _add_resource_flags(command, has_memory_limit=True)


def _add_totals_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="DIR", help="a saved fit")
    command.add_argument("data", nargs="+", help=_DATA_HELP)
    command.add_argument("--out", help="a .csv, .tsv or .parquet file, or a folder; without it, CSV is printed")
    command.add_argument(
        "--by", action="extend", nargs="+", default=[], metavar="COLUMN", help="give a total for each of their levels"
    )
    command.add_argument("--weights", metavar="COLUMN", help="or an expression, which multiplies each row's mean")
    command.add_argument(
        "--versus",
        type=_parse_json,
        metavar="JSON",
        help="""subtract the total at other values, as '{"pm10": 10}'; null sets a grouping's effects to 0""",
    )
    command.add_argument("--average", action="store_true", help="divide by the sum of the weights")
    command.add_argument("--ratio", action="store_true", help="divide by the total under --versus")
    command.add_argument("--draws", type=int, metavar="N", help="give so many joint draws of the totals")
    command.add_argument("--seed", type=int, default=0, help="of the draws")
    command.add_argument("--alpha", type=float, default=0.05, help="the chance that an interval leaves out")
    _add_reading_flags(command)
    _add_resource_flags(command, has_memory_limit=True)


def _parse_values(text: str) -> object:
    """Return JSON, or the numbers or dates between commas."""
    if text.lstrip().startswith(("[", "{")):
        return _parse_json(text)
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        return text.split(",")


def _add_table_flags(command: argparse.ArgumentParser, *, has_alpha: bool = True) -> None:
    command.add_argument("--out", metavar="FILE", help="a .csv, .tsv or .parquet file; without it, CSV is printed")
    if has_alpha:
        command.add_argument("--alpha", type=float, default=0.05, help="the chance that an interval leaves out")


def _add_flags_with_rows(command: argparse.ArgumentParser) -> None:
    _add_reading_flags(command)
    _add_resource_flags(command, has_memory_limit=True)


def _add_curve_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="DIR", help="a saved fit")
    command.add_argument("name", help="a column, a smooth or a spline")
    command.add_argument("--at", type=_parse_values, metavar="LIST", help="its values, as --at=20,40,60; or JSON")
    command.add_argument("--reference", type=_parse_values, metavar="VALUE", help="at which the curve is 0; or JSON")
    command.add_argument("--data", nargs="+", default=[], help="the fitted rows, if the fit does not hold their range")
    _add_table_flags(command)
    _add_flags_with_rows(command)


def _add_means_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="DIR", help="a saved fit")
    command.add_argument("factor", help="whose levels get a mean")
    command.add_argument("--by", nargs="+", metavar="FACTOR", help="within each level of these")
    command.add_argument("--kind", default="link", help="link or response")
    command.add_argument("--at", type=_parse_json, metavar="JSON", help="""other values, as '{"age": 50}'""")
    command.add_argument("--pairwise", action="store_true", help="compare each pair, with Tukey's adjustment")
    command.add_argument("--data", nargs="+", default=[], help="the fitted rows, if the fit does not hold their means")
    _add_table_flags(command)
    _add_flags_with_rows(command)


def _add_relativities_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="DIR", help="a saved fit")
    command.add_argument("data", nargs="*", help="the rows whose exposure is summed")
    command.add_argument("--at", type=_parse_json, metavar="JSON", help="""grids, as '{"age": [20, 40, 60]}'""")
    command.add_argument("--reference", type=_parse_json, metavar="JSON", help="""bases, as '{"age": 40}'""")
    command.add_argument("--random", action=_SWITCH, default=True, help="list the random terms")
    _add_table_flags(command)
    _add_flags_with_rows(command)


def _add_score_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="DIR", help="a saved fit")
    command.add_argument("data", nargs="+", help=_DATA_HELP)
    command.add_argument("--by", metavar="COLUMN", help="score each of its levels")
    command.add_argument("--random", action=_SWITCH, default=True, help="include the random effects")
    command.add_argument("--lift", metavar="FILE", help="a file for the table of lift")
    _add_table_flags(command, has_alpha=False)
    _add_flags_with_rows(command)


def _add_icc_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", metavar="DIR", help="a saved fit")
    _add_table_flags(command, has_alpha=False)
    command.add_argument("--storage-options", type=_parse_json, metavar="JSON", help="for fsspec")
    # It reads no rows.
    command.set_defaults(data=[], memory_limit=None, progress=False)
    command.set_defaults(scheduler=None, tls_ca_file=None, tls_cert=None, tls_key=None)


def _add_pipeline_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("pipeline", metavar="PIPELINE.toml", help="its data, models and outputs")
    _add_resource_flags(command, has_memory_limit=False)


def _add_status_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("folder", metavar="DIR", help="the pipeline's out")
    command.add_argument("--storage-options", type=_parse_json, metavar="JSON", help="for fsspec")


def _add_simulate_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("kind", metavar="KIND", help="nsw, daily or logit")
    command.add_argument("folder", metavar="DIR", help="for its rows, its graph, its coordinates and its truth")
    _add_study_flags(command)


def _add_demo_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="DIR", help="keep the study and its fit here")
    _add_study_flags(command)


_COMMANDS = (
    ("fit", "fit a model", _add_fit_arguments),
    ("check", "list every problem of a model's inputs, without fitting", _add_fit_arguments),
    ("predict", "predict new rows from a saved fit", _add_predict_arguments),
    ("totals", "sum the means of some rows under a saved fit", _add_totals_arguments),
    ("curve", "give a smooth or a spline of a saved fit as numbers", _add_curve_arguments),
    ("means", "give a saved fit's marginal means, or compare them", _add_means_arguments),
    ("relativities", "give a saved fit's rating table", _add_relativities_arguments),
    ("score", "score a saved fit on any rows", _add_score_arguments),
    ("icc", "give each random term's share of a saved fit's variance", _add_icc_arguments),
    ("run", "run a pipeline", _add_pipeline_arguments),
    ("submit", "leave a pipeline running on a cluster", _add_pipeline_arguments),
    ("status", "show how far a pipeline has come", _add_status_arguments),
    ("simulate", "write a simulated study", _add_simulate_arguments),
    ("demo", "simulate the nsw study, fit it, and show the estimates beside the truth", _add_demo_arguments),
)


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands. Each is run by the function of its name in `commands.py`."""
    top = _RedactingParser(
        "bigglmm",
        description="Generalized linear mixed models for data larger than memory.",
        epilog="Exit codes: 0 done, 2 input refused, 3 not converged.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"bigglmm {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_arguments in _COMMANDS:
        add_arguments(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return top
