"""Writes reference.md from the docstrings, the flags' help and the pipeline's keys: make reference."""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import bigglmm
from bigglmm.cli.arguments import parser
from bigglmm.estimators.mcmc.draws import Draws
from bigglmm.estimators.profile import Profile
from bigglmm.fitting.checking import Check
from bigglmm.pipeline.keys import TABLES
from bigglmm.pipeline.running import Results
from bigglmm.report.plots import Plots
from bigglmm.report.summary import Summary
from bigglmm.results.diagnostics.diagnose import Diagnostics

PAGE = Path(__file__).with_suffix(".md")
RETURNED = {
    "fit.plot": Plots,
    "fit.summary()": Summary,
    "fit.diagnose()": Diagnostics,
    "fit.profile()": Profile,
    "fit.sample()": Draws,
    "check()": Check,
    "run()": Results,
}
ARGUMENT = r"\w+(?:, \w+)*: "


def prose(doc, name):
    """Its paragraphs, with each `argument: meaning` as an item."""
    if not doc or doc.startswith(f"{name.rpartition('.')[2]}("):
        raise ValueError(f"{name} is public, and needs a docstring.")
    blocks = []
    for block in inspect.cleandoc(doc).split("\n\n"):
        text = re.sub(r"[<*]", r"\\\g<0>", " ".join(block.split()))
        first, *items = re.split(rf"(?:^|(?<=\. ))(?=[a-z])(?={ARGUMENT})", text)
        listed = ["- `{}`: {}".format(*item.strip().split(": ", 1)) for item in items]
        blocks += filter(None, [first.strip(), "\n".join(listed)])
    return "\n\n".join(blocks)


def call(name, function):
    own = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(own)}"


def members(owner, prefix):
    """The properties in a table, and then the methods."""
    found = {name: own for name, own in vars(owner).items() if not name.startswith("_")}
    methods = {name: own for name, own in found.items() if inspect.isfunction(own)}
    rows = [
        f"| `{name}` | {' '.join(prose(own.__doc__, f'{prefix}.{name}').split())} |"
        for name, own in found.items()
        if name not in methods and hasattr(own, "__get__")
    ]
    if rows:
        yield "\n".join(["| attribute | is |", "|---|---|", *rows])
    for name, own in methods.items():
        yield f"#### `{call(f'{prefix}.{name}', own)}`\n\n{prose(own.__doc__, f'{prefix}.{name}')}"


def names():
    for name in bigglmm.__all__:
        own = getattr(bigglmm, name)
        if isinstance(own, str):
            yield f"### `{name}`\n\nThe release, as text."
            continue
        made = inspect.isfunction(own) or dataclasses.is_dataclass(own)
        yield f"### `{name}`\n\n" + f"`bigglmm.{call(name, own) if made else ''}`\n\n" * made + prose(own.__doc__, name)
        if own is bigglmm.Fit:
            yield from members(own, "fit")


def returned():
    for origin, owner in RETURNED.items():
        yield f"### From `{origin}`\n\n{prose(owner.__doc__, owner.__name__)}"
        yield from members(owner, "fit.plot" if owner is Plots else owner.__name__.lower())


def flag(action):
    if not action.help:
        raise ValueError(f"{action.dest} needs its help.")
    value = action.metavar or action.dest.upper()
    spelled = ", ".join(action.option_strings) + f" {value}" * (action.nargs != 0) if action.option_strings else value
    default = f" (default: {action.default})" * (action.default not in (None, [], False) and action.nargs != 0)
    return f"| `{spelled}` | {action.help.removesuffix(' (default: %(default)s)')}{default} |".replace("\\", "\\\\")


def commands():
    top, seen = parser(), {}
    yield f"`bigglmm --version` gives the release, and `bigglmm COMMAND --help` what follows. {top.epilog}"
    for name, command in next(a for a in top._actions if isinstance(a, argparse._SubParsersAction)).choices.items():
        rows = "\n".join(flag(action) for action in command._actions if action.dest != "help")
        same = seen.setdefault(rows, name)
        table = f"| argument | is |\n|---|---|\n{rows}" if same == name else f"It takes the arguments of `{same}`."
        yield f"### `bigglmm {name}`\n\n{command.description[0].upper()}{command.description[1:]}.\n\n{table}"


def keys():
    for title, table in TABLES.items():
        meanings = {}
        for key, meaning in table.items():
            meanings.setdefault(meaning, []).append(f"`{key}`")
        rows = "\n".join(f"| {', '.join(own)} | {meaning} |" for meaning, own in meanings.items())
        yield f"### {title}\n\n| key | is |\n|---|---|\n{rows}"


def page():
    parts = [
        "# Reference\n\nEvery public name, flag and pipeline key. `make reference` writes this page from the source."
    ]
    sections = {"Python": names, "What those return": returned, "The command line": commands, "Pipeline keys": keys}
    for title, section in sections.items():
        parts += [f"## {title}", *section()]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
