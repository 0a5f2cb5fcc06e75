"""The stored form of a fit: JSON and plain arrays, so that loading runs no code."""

from __future__ import annotations

import hashlib
import io
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bigglmm.arrays import Array
from bigglmm.control import Control
from bigglmm.covariance import make_structure
from bigglmm.covariance.graph import Neighbours
from bigglmm.design.design import Design
from bigglmm.design.transforms import LearnedTransform
from bigglmm.design.variables import Conventions, Roles, Variables
from bigglmm.errors import BigGLMMError, examples
from bigglmm.families import FAMILIES
from bigglmm.findings import StoredFinding
from bigglmm.fitting import choices
from bigglmm.fitting.specification import family_for, make_roles
from bigglmm.io.files import outputs, ownership, store
from bigglmm.passes.gram import Gram, Sparsity
from bigglmm.results import validate as soundness
from bigglmm.results.validate import expect
from bigglmm.runtime.secrets import redact
from bigglmm.system.model import Model, settings
from bigglmm.system.solution import ConditionalEffects, Solution
from bigglmm.version import __version__

FORMAT_VERSION = 4
INDEX, ARRAYS, REPORT = "fit.json", "arrays.npz", "report.html"
_PLAIN = (
    "method",
    "variance",
    "converged",
    "llf",
    "df",
    "nobs",
    "dispersion",
    "history",
    "plan",
    "accounting",
    "details",
)
_SPECIAL = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf}


def _flatten(value: object, arrays: dict[str, Array]) -> object:
    """Strict JSON, with arrays set aside."""
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"$text": value.tolist()}
        arrays[name := f"a{len(arrays)}"] = value
        return {"$array": name}
    if isinstance(value, Mapping):
        return {str(key): _flatten(part, arrays) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [part if type(part) is str else _flatten(part, arrays) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    return {"$number": str(value)} if isinstance(value, float) and not np.isfinite(value) else value


def _restore(value: object, arrays: Mapping[str, Array]) -> Any:
    if isinstance(value, list):
        return [_restore(part, arrays) for part in value]
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (tag := next(iter(value))) in ("$text", "$array", "$number"):
        return np.array(value[tag], object) if tag == "$text" else (arrays if tag == "$array" else _SPECIAL)[value[tag]]
    return {key: _restore(part, arrays) for key, part in value.items()}


def _describe(solution: Solution, control: Control) -> dict[str, object]:
    model, design, gram = solution.model, solution.model.design, solution.gram
    roles, conditional, conventions = design.roles, solution.conditional, design.variables.conventions
    settings = [structure.setting for structure in model.structures]
    return {
        "formula": roles.formula.text,
        "chosen": roles.formula.chosen,
        "family": model.family.name,
        "link": model.family.link.name,
        "reml": model.reml,
        "roles": [roles.trials, roles.freq_weights, roles.var_weights, roles.cluster],
        **{name: getattr(solution, name) for name in _PLAIN},
        "notes": [{"code": note.code, "text": note.sentence(), "warning": note.warning} for note in solution.notes],
        "control": asdict(replace(control, threads=None)),
        "design": {
            "names": design.parts.names,
            "kinds": list(design.variables.kinds.items()),
            "conventions": [conventions.categories, list(conventions.zones.items()), list(conventions.orders.items())],
            "options": json.dumps(conventions.options, default=float),
            "levels": design.levels,
            "states": [design.states[node].learned for node in roles.stateful],
            "observed": list(design.observed.items()),
            "infinite": list(design.infinite.items()),
        },
        "model": {name: getattr(model, name) for name in ("shifts", "dropped", "wide", "to_user", "unit")},
        "graphs": list({name: (g.ids, g.edges) for s in settings for name, g in s.graphs.items()}.items()),
        "terms": [{"shifts": s.shifts, "spreads": s.scales, "centred": s.centred} for s in settings],
        "x": solution.coef,
        "v": solution.theta,
        "covariance": solution.covariance,
        "gram": [gram.sparsity.starts, gram.sparsity.columns, gram.ZtWZ, gram.ZtWX, gram.XtWX],
        "conditional": conditional and [conditional.term, conditional.covariance, conditional.draws],
        "zeros": [roles.zeros.argument, roles.zeros.text, model.ridge, model.limits] if roles.zeros else None,
    }


def _written_roles(saved: dict[str, Any]) -> Roles:
    """Return the roles as the user wrote them, without what the fit chose."""
    zeros = {saved["zeros"][0]: saved["zeros"][1]} if saved["zeros"] else {}
    return make_roles(saved["formula"], *saved["roles"], **zeros)


def _code_of(sentence: str) -> str:
    """Return the code of a finding that was stored without one, if it is of a kind that a loaded fit is asked for."""
    if re.match(r"Dropped [\d,]+ aliased columns", sentence):
        return "AliasedColumns"
    return "NearlyAliasedColumns" if "all but repeat other columns" in sentence else ""


def migrate(saved: dict[str, Any], version: int) -> None:
    """Bring the description of a fit that was stored in an earlier format up to the newest, in place.

    The fit must then give the numbers that it gave in the release that stored it.
    """
    for note in saved["notes"]:
        note.setdefault("code", _code_of(note["text"]))
    if version < 4:
        saved.setdefault("zeros", None)
        saved["design"].setdefault("conventions", [[], [], []])
        saved["design"].setdefault("options", "{}")
        saved["details"]["new_levels_at_zero"] = True  # those releases predicted and simulated a new level at 0
        graphs = {name: Neighbours(*graph) for name, graph in saved["graphs"]}
        saved["chosen"] = choices.of_earlier_formats(_written_roles(saved), saved["design"]["states"], graphs)


def _build(saved: dict[str, Any]) -> tuple[Solution, Control]:
    if saved["family"] not in FAMILIES:
        raise _Unregistered(repr(saved["family"]))
    ridge, limits = saved["zeros"][2:] if saved["zeros"] else (None, None)
    roles = choices.choose(_written_roles(saved), saved["chosen"])
    parts = saved["design"]
    nodes, (categories, zones, orders) = roles.stateful, parts["conventions"]
    design = Design(
        roles,
        Variables.of(
            roles,
            dict(parts["kinds"]),
            Conventions(categories, dict(zones), dict(orders), json.loads(parts["options"])),
        ),
        parts["levels"],
        {node: LearnedTransform(node, learned) for node, learned in zip(nodes, parts["states"], strict=True)},
        {tuple(labels): found for labels, found in parts["observed"]},
        {tuple(labels): signs for labels, signs in parts["infinite"]},
    )
    graphs = {name: Neighbours(*graph) for name, graph in saved["graphs"]}
    expect(design.parts.names == parts["names"], "its columns are not those of its formula")
    for graph in graphs.values():
        expect(
            graph.ids.ndim == 1 and graph.edges.shape[1:] == (2,) and graph.edges.dtype.kind == "i",
            "its graph is broken",
        )
        expect(((graph.edges >= 0) & (graph.edges < len(graph.ids))).all(), "its graph is broken")
    pairs = zip(settings(design, graphs, saved["model"]["unit"]), saved["terms"], strict=True)
    structures = [
        make_structure(replace(setting, shifts=stored["shifts"], scales=stored["spreads"], centred=stored["centred"]))
        for setting, stored in pairs
    ]
    family = family_for(roles, saved["family"], saved["link"])
    model = Model(
        family, design, structures=structures, reml=saved["reml"], ridge=ridge, limits=limits, **saved["model"]
    )
    starts, columns, *values = saved["gram"]
    solution = Solution(
        model=model,
        coef=saved["x"],
        theta=saved["v"],
        gram=Gram(Sparsity(starts, columns), *values),
        covariance=saved["covariance"],
        notes=[StoredFinding(note["code"], note["text"], note["warning"]) for note in saved["notes"]],
        conditional=saved["conditional"] and ConditionalEffects(*saved["conditional"]),
        **{name: saved[name] for name in _PLAIN},
    )
    soundness.check(solution)
    return solution, Control(**saved["control"])


def _checksum(index: Mapping[str, object], arrays: bytes) -> str:
    digest = hashlib.sha256(json.dumps(index["fit"], sort_keys=True).encode())
    digest.update(arrays)
    return digest.hexdigest()


def dump(solution: Solution, control: Control) -> dict[str, bytes]:
    """The files, with the index last."""
    arrays: dict[str, Any] = {}
    index = {
        "format_version": FORMAT_VERSION,
        "bigglmm": __version__,
        "fit": _flatten(_describe(solution, control), arrays),
    }
    file = io.BytesIO()
    np.savez(file, **arrays)
    index["sha256"] = _checksum(index, file.getvalue())
    return {ARRAYS: file.getvalue(), INDEX: json.dumps(index, allow_nan=False).encode()}


def load(folder: store.Location, options: store.Options = None) -> tuple[Solution, Control]:
    shown = redact(folder, options)
    text, data = outputs.read(folder, [INDEX, ARRAYS], options)
    if text is None:
        raise BigGLMMError(f"There is no fit in {shown}: it has no {INDEX}. Give the folder that a fit was saved in.")
    try:
        index = json.loads(text)
        if (version := index["format_version"]) > FORMAT_VERSION:
            raise _Newer(version)
        expect(version in range(1, FORMAT_VERSION + 1), f"its format version is {version!r}")
        expect(data is not None, f"{ARRAYS} is missing")
        expect(
            _checksum(index, data or b"") == index["sha256"],
            f"{INDEX} and {ARRAYS} do not match their checksum",
        )
        with np.load(io.BytesIO(data or b""), allow_pickle=False) as arrays:
            expect(
                sum(item.file_size for item in arrays.zip.infolist()) <= len(data or b""),
                "its arrays are inflated",
            )
            saved = _restore(index["fit"], arrays)
        migrate(saved, version)
        return _build(saved)
    except _Newer as newer:
        raise BigGLMMError(
            f"The fit in {shown} has format version {newer}, which is newer than the {FORMAT_VERSION} that "
            f"bigglmm {__version__} reads. Upgrade bigglmm."
        ) from None
    except _Unregistered as error:
        raise BigGLMMError(
            f"The fit in {shown} has the family {error}, which is not registered. Import its file first."
        ) from None
    except Exception as error:  # whatever a damaged file makes of the reader
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise BigGLMMError(f"The fit in {shown} is damaged ({cause}). Restore it from a copy, or fit again.") from None


class _Unregistered(Exception):
    pass


class _Newer(Exception):
    pass


def signature(solution: Solution) -> str:
    """The tag by which a report says which fit it shows."""
    digest = hashlib.sha256(ascii((solution.model.design.roles.formula.text, solution.method)).encode())
    for values in (solution.coef, solution.theta, solution.covariance):
        digest.update(np.ascontiguousarray(values).data)
    return f'<meta name="bigglmm-fit" content="{digest.hexdigest()[:16]}">'


def _holds_fit(folder: store.Location, options: store.Options) -> bool:
    return b'"format_version"' in (outputs.read(folder, [INDEX], options)[0] or b"")[:200]


def outdated(folder: store.Location, solution: Solution, options: store.Options) -> list[str]:
    """Return the files that an earlier fit left, and that must not stand beside this one."""
    if not _holds_fit(folder, options):
        return []
    names = []
    for name in sorted({REPORT, "smooths.csv", "step.json"} & set(store.list_folder(folder, options))):
        head = ownership.head_of(store.join(folder, name), options) or b""
        if re.match(ownership.BEGINNINGS[name], head, re.DOTALL) and signature(solution).encode() not in head:
            names.append(name)
    return names


def check_report(path: store.Location, options: store.Options) -> None:
    """Refuse a path that holds anything but an earlier report."""
    ownership.check_file(path, ownership.PAGE, options)


def check_target(
    folder: store.Location, options: store.Options = None, expected: Collection[str] = (), report: bool = False
) -> None:
    """Refuse a folder that holds something other than a fit, or in which a fit would replace a file of the user's.

    expected: other names that this run puts there. report: whether it writes a report too.
    """
    store.check_writable(ownership.through_links(folder), options)
    others = set(store.list_folder(folder, options)) - {*expected, "checkpoint.npz", REPORT}
    names = sorted(name for name in others if name[0] not in "._")
    if names and not _holds_fit(folder, options):
        raise BigGLMMError(
            f"{redact(folder, options)} is not a saved fit, and holds {examples(names, 3)}. Give a new or empty folder."
        )
    written = [INDEX, ARRAYS, "coefficients.csv", "variance.csv", "random_effects.csv"]
    ownership.check_names(folder, [*written, REPORT] if report else written, options)
