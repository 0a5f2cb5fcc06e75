"""The command line. Results go to standard output; progress, warnings and refusals go to standard error."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

from bigglmm.cli.arguments import ExitCode, parser
from bigglmm.errors import BigGLMMError, BigGLMMWarning


def command() -> NoReturn:
    """Run as the program itself, which may arrange the process to its liking."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a job manager's stop cleans up too
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # or its idle threads spin on the cores that read
    # The libraries make a great many objects that never die, and searching them for cycles is slow.
    gc.set_threshold(100_000)
    try:
        code = main(own_process=True)
        sys.stdout.flush()
    except BrokenPipeError:
        sys.stdout = None  # or Python would flush it again at exit, and complain
        code = ExitCode.BROKEN_PIPE
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None, own_process: bool = False) -> int:
    """Run one command, and return its exit code.

    own_process: whether nothing else runs in this process, so that it may start helpers and tune the allocator.
    """
    try:
        return _run(parser().parse_args(argv), own_process=own_process)
    except BigGLMMError as error:
        _print_message("error", error)
        return ExitCode.REFUSED
    except MemoryError:
        print("error: The machine ran out of memory. Lower --memory-limit, or use a smaller model.", file=sys.stderr)
        return ExitCode.REFUSED
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return ExitCode.INTERRUPTED


def _run(args: Namespace, *, own_process: bool) -> int:
    # Helper processes take memory, as does keeping what was freed, so a fit with a limit does without both.
    trades_memory_for_speed = own_process and args.command == "fit" and args.memory_limit is None
    with warnings.catch_warnings(), ExitStack() as exits:
        if trades_memory_for_speed and args.out is not None and not args.no_report and args.threads != 1:
            from bigglmm.report.chart_process import prepared

            exits.enter_context(prepared())  # now, while the imports below leave a core idle
        from bigglmm.cli import commands

        if trades_memory_for_speed:
            from bigglmm.cli.warming import compiling_in_parallel
            from bigglmm.runtime.memory import keep_freed

            keep_freed()
            exits.enter_context(compiling_in_parallel())
        warnings.simplefilter("always", BigGLMMWarning)
        warnings.showwarning = _show_warning
        run_command = getattr(commands, args.command)
        return run_command(args)


def _print_message(kind: str, message: object) -> None:
    """Print a warning or an error, without any secret of a URL."""
    from bigglmm.runtime.secrets import redact

    print(f"{kind}: {redact(message)}", file=sys.stderr)


def _show_warning(message: object, category: type[Warning], *args: object, **kwargs: object) -> None:
    _print_message("warning", message)
