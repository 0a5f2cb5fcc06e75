"""Where a call on a fit takes its rows, its settings and its storage options from: its arguments, or else the fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from bigglmm.control import Control
from bigglmm.fitting.reopening import Origin, check_rows
from bigglmm.fitting.specification import as_control
from bigglmm.io.files import store
from bigglmm.io.rows.source import Source
from bigglmm.results.fitted_model import FittedModel
from bigglmm.runtime import Executor
from bigglmm.runtime.memory import Limit


@contextmanager
def executor_for_rows(
    fit: FittedModel, data: object, client: object = None, memory_limit: Limit = None
) -> Iterator[Executor]:
    """Open an executor for a reading of `data`. If that is None, refuse the fit's own rows if they have changed."""
    with fit.origin.executor(client, memory_limit) as executor:
        if data is None:
            check_rows(fit.solution, fit.origin, executor)
        yield executor


def origin_for_refit(
    origin: Origin, purpose: str, data: object, control: Control | None = None, client: object = None
) -> Origin:
    """Return the origin of a call that estimates again, with the fit's rows, control and client if it gives none.

    Parameters that were fixed stay so unless the call fixes others. The first fit's start is not used again.
    """
    control = origin.control if control is None else as_control(control)
    if control.fixed is None:
        control = replace(control, fixed=origin.control.fixed)
    if control.start is origin.control.start:
        control = replace(control, start=None)
    return replace(
        origin,
        source=origin.rows(data, purpose),
        stamp=origin.stamp if data is None else None,
        control=control,
        client=origin.client if client is None else client,
    )


def source_for_output(
    origin: Origin, data: object, purpose: str, out: store.Location | None, options: store.Options
) -> Source:
    """Return the rows for which an output is made. They take the output's storage options if those apply to them.

    An output that would lie among these rows or the fitted ones is refused.
    """
    from bigglmm.results.prediction import writing

    source = origin.rows(data, purpose)
    if out is not None:
        writing.check_apart(out, [source, origin.source])
    if options and source.paths and not source.storage_options:
        return replace(source, storage_options=store.options_for(source.paths[0], options, [out] if out else []))
    return source


def output_options(origin: Origin, given: store.Options, path: object) -> store.Options:
    """Return the storage options that were given for a path, or else those of the fitted rows that apply to it."""
    if given:
        return given
    return origin.source.options_for(path) if origin.source else None


def geometry_with_options(origin: Origin, geometry: object, given: store.Options, report: store.Location) -> object:
    """Return a report's geometry, with the storage options of the report or of the fitted rows if it is a URL."""
    if not isinstance(geometry, str) or not store.is_url(geometry):
        return geometry
    options = store.options_for(geometry, given, [report])
    rows = origin.source
    if not options and rows is not None:
        # Options that came with local rows were meant for some other server than the map's.
        rows_are_remote = any(store.is_url(path) for path in rows.paths or ())
        if rows_are_remote or not store.is_web(geometry):
            options = rows.options_for(geometry)
    return Source(geometry, storage_options=options)
