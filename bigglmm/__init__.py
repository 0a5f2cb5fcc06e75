"""Generalized linear mixed models, spatial ones above all, for data larger than memory."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from bigglmm.errors import BigGLMMError, BigGLMMWarning
from bigglmm.version import __version__

if TYPE_CHECKING:
    from bigglmm.api.functions import check, compare, fit, load
    from bigglmm.api.result import Fit
    from bigglmm.control import Control
    from bigglmm.io.graphs.graph import Graph
    from bigglmm.io.rows.source import Source
    from bigglmm.pipeline import run, submit

__all__ = [
    "BigGLMMError",
    "BigGLMMWarning",
    "Control",
    "Fit",
    "Graph",
    "Source",
    "__version__",
    "check",
    "compare",
    "fit",
    "load",
    "run",
    "submit",
]

_HOMES = {
    **dict.fromkeys(("check", "compare", "fit", "load"), "api.functions"),
    **dict.fromkeys(("run", "submit"), "pipeline"),
    "Control": "control",
    "Fit": "api.result",
    "Graph": "io.graphs.graph",
    "Source": "io.rows.source",
}


def __getattr__(name: str) -> object:
    """The heavy libraries load when they are first needed."""
    if name not in _HOMES:
        raise AttributeError(f"module 'bigglmm' has no attribute {name!r}")
    return getattr(_import_module(f"bigglmm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
