"""The command line. Results go to standard output; progress, warnings and refusals to standard error."""

from __future__ import annotations

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

from bigglmm.cli.arguments import parser
from bigglmm.errors import BigGLMMError, BigGLMMWarning

REFUSED, INTERRUPTED = 2, 130


def _say(kind: str, message: object) -> None:
    """Print a warning or an error, without any secret of a URL."""
    from bigglmm.runtime.secrets import redact

    print(f"{kind}: {redact(message)}", file=sys.stderr)


def _show(message: object, category: type[Warning], *rest: object, **more: object) -> None:
    _say("warning", message)


def main(argv: Sequence[str] | None = None, own_process: bool = False) -> int:
    try:
        arguments = parser().parse_args(argv)
        # Helper processes take memory, as does keeping what was freed.
        unbounded = own_process and arguments.command == "fit" and arguments.memory_limit is None
        with warnings.catch_warnings(), ExitStack() as exits:
            if unbounded and arguments.out is not None and not arguments.no_report and arguments.threads != 1:
                from bigglmm.report.easel import prepared

                exits.enter_context(prepared())  # now, while the imports below leave a core idle
            from bigglmm.cli import commands

            if unbounded:
                from bigglmm.cli.warming import helped
                from bigglmm.runtime.memory import keep_freed

                keep_freed()
                exits.enter_context(helped())
            warnings.simplefilter("always", BigGLMMWarning)
            warnings.showwarning = _show
            return getattr(commands, arguments.command)(arguments)
    except BigGLMMError as error:
        _say("error", error)
    except MemoryError:
        print("error: The machine ran out of memory. Lower --memory-limit, or use a smaller model.", file=sys.stderr)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    return REFUSED


def command() -> NoReturn:
    """The program itself, which may arrange the process to its liking."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a job manager's stop cleans up too
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # or its idle threads spin on the cores that read
    # The libraries make a great many objects that never die, and searching them for cycles is slow.
    gc.set_threshold(100_000)
    try:
        code = main(own_process=True)
        sys.stdout.flush()
    except BrokenPipeError:
        sys.stdout, code = None, 141
    gc.freeze()
    sys.exit(code)
