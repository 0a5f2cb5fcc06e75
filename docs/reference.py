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
from bigglmm.pipeline.results import Results
from bigglmm.report.plots import Plots
from bigglmm.report.summary import Summary
from bigglmm.results.diagnostics.diagnose import Diagnostics
from bigglmm.results.pricing.score import Score

PAGE = Path(__file__).with_suffix(".md")
RETURNED = {
    "fit.plot": Plots,
    "fit.summary()": Summary,
    "fit.diagnose()": Diagnostics,
    "fit.score()": Score,
    "fit.profile()": Profile,
    "fit.sample()": Draws,
    "check()": Check,
    "run()": Results,
}
# An argument's description begins with its name and a colon, at the start of a paragraph or of a sentence.
START_OF_ARGUMENT = r"(?:^|(?<=\. ))(?=[a-z])(?=\w+(?:, \w+)*: )"


def markdown(docstring, name):
    """Return a docstring's paragraphs, with each `argument: meaning` as an item of a list."""
    short_name = name.rpartition(".")[2]
    if not docstring or docstring.startswith(f"{short_name}("):  # a dataclass without one gets its signature
        raise ValueError(f"{name} is public, and needs a docstring.")
    blocks = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        escaped = re.sub(r"[<*]", r"\\\g<0>", one_line(paragraph))
        opening, *arguments = re.split(START_OF_ARGUMENT, escaped)
        items = []
        for argument in arguments:
            names, meaning = argument.strip().split(": ", 1)
            items.append(f"- `{names}`: {meaning}")
        blocks += [opening.strip(), "\n".join(items)]
    return "\n\n".join(block for block in blocks if block)


def one_line(text):
    return " ".join(text.split())


def table(subject, rows):
    return "\n".join([f"| {subject} | is |", "|---|---|", *rows])


def signature(name, function):
    """Return how a function is called, without `self` and the annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def member_blocks(cls, prefix):
    """Yield a table of a class's public properties, and then a section for each public method."""
    property_rows = []
    method_sections = []
    for name, member in vars(cls).items():
        if name.startswith("_") or not hasattr(member, "__get__"):
            continue
        full_name = f"{prefix}.{name}"
        description = markdown(member.__doc__, full_name)
        if inspect.isfunction(member):
            method_sections.append(f"#### `{signature(full_name, member)}`\n\n{description}")
        else:
            property_rows.append(f"| `{name}` | {one_line(description)} |")
    if property_rows:
        yield table("attribute", property_rows)
    yield from method_sections


def public_name_blocks():
    for name in bigglmm.__all__:
        value = getattr(bigglmm, name)
        yield f"### `{name}`"
        if isinstance(value, str):
            yield "The release, as text."
            continue
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            yield f"`bigglmm.{signature(name, value)}`"
        yield markdown(value.__doc__, name)
        if value is bigglmm.Fit:
            yield from member_blocks(value, "fit")


def returned_class_blocks():
    for origin, cls in RETURNED.items():
        yield f"### From `{origin}`"
        yield markdown(cls.__doc__, cls.__name__)
        yield from member_blocks(cls, "fit.plot" if cls is Plots else cls.__name__.lower())


def flag_row(action):
    """Return the row of the table for one argument of a command."""
    if not action.help:
        raise ValueError(f"{action.dest} needs its help.")
    takes_value = action.nargs != 0
    words = []
    if action.option_strings:
        words.append(", ".join(action.option_strings))
    if takes_value:
        words.append(action.metavar or action.dest.upper())
    meaning = action.help.removesuffix(" (default: %(default)s)")
    if takes_value and action.default not in (None, [], False):
        meaning += f" (default: {action.default})"
    return f"| `{' '.join(words)}` | {meaning} |".replace("\\", "\\\\")


def command_blocks():
    top = parser()
    yield f"`bigglmm --version` gives the release, and `bigglmm COMMAND --help` what follows. {top.epilog}"
    subparsers = next(action for action in top._actions if isinstance(action, argparse._SubParsersAction))
    first_command_with = {}
    for name, command in subparsers.choices.items():
        yield f"### `bigglmm {name}`"
        yield f"{command.description[0].upper()}{command.description[1:]}."
        flags = table("argument", [flag_row(action) for action in command._actions if action.dest != "help"])
        if flags in first_command_with:
            yield f"It takes the arguments of `{first_command_with[flags]}`."
        else:
            first_command_with[flags] = name
            yield flags


def pipeline_key_blocks():
    for title, keys in TABLES.items():
        names_by_meaning = {}
        for name, key in keys.items():
            names_by_meaning.setdefault(key.meaning, []).append(f"`{name}`")
        yield f"### {title}"
        yield table("key", [f"| {', '.join(names)} | {meaning} |" for meaning, names in names_by_meaning.items()])


def page():
    """Return the text of reference.md."""
    sections = {
        "Python": public_name_blocks(),
        "What those return": returned_class_blocks(),
        "The command line": command_blocks(),
        "Pipeline keys": pipeline_key_blocks(),
    }
    blocks = [
        "# Reference",
        "Every public name, flag and pipeline key. `make reference` writes this page from the source.",
    ]
    for title, section in sections.items():
        blocks += [f"## {title}", *section]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
