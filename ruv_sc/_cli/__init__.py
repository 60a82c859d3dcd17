"""The `ruv-sc` command. Only the standard library is imported until there is work to do."""

import gc
import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from ruv_sc._cli.messages import for_command_line, say
from ruv_sc._cli.parser import build_parser
from ruv_sc._errors import InputError, RuvWarning, warn
from ruv_sc._locale import from_system
from ruv_sc._notices import app as notices
from ruv_sc._runtime.writing import handling

FAILED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141
_PATHS = ("counts", "samples", "tx2gene", "controls", "gene_sets", "out", "h5ad", "plots", "differences")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.encoding == "ascii":  # no locale is set
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    _decode_labels(arguments)
    # Schedulers stop a job with SIGTERM, which would otherwise leave half-written temporary files behind.
    clean_termination = handling([signal.SIGTERM], lambda number: sys.exit(128 + number))
    try:
        with _warnings_as_lines(arguments), clean_termination, _libraries_frozen(argv is None):
            import_module(f"ruv_sc._cli.{arguments.command}_command").execute(arguments)
            for option, value in getattr(arguments, "overruled", {}).items():
                warn(notices.option_repeated(option, value))
            if sys.stdout is not None:
                sys.stdout.flush()
    except InputError as error:
        say(f"error: {for_command_line(error, arguments)}")
        return BAD_INPUT
    except BrokenPipeError:
        _drop_unwritten()  # the reader, such as `head`, has had enough
        return PIPE_CLOSED
    except OSError as error:
        _drop_unwritten()
        say(f"error: {error}. Check the free space and the permissions.")
        return FAILED
    except MemoryError:
        say("error: Ran out of memory. Fit fewer genes or samples, or use a larger machine.")
        return FAILED
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    return 0


def _drop_unwritten() -> None:
    """Discard what standard output cannot take. It would fail again at exit, and change the status."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _decode_labels(arguments: Namespace) -> None:
    """Names of columns and levels must match those in the files, whatever the locale. Paths stay the system's."""

    def decoded(value: object) -> object:
        if isinstance(value, list):
            return [decoded(item) for item in value]
        return from_system(value) if isinstance(value, str) else value

    for name, value in vars(arguments).items():
        if name not in _PATHS:
            setattr(arguments, name, decoded(value))


@contextmanager
def _libraries_frozen(is_own_process: bool) -> Iterator[None]:
    """Keep the garbage collector off the libraries. Searching them at load and exit takes a sixth of a short run."""
    if not is_own_process:
        yield
        return
    gc.disable()
    try:
        import_module("ruv_sc.tl")
    finally:
        gc.freeze()
        gc.enable()
    yield
    gc.freeze()


@contextmanager
def _warnings_as_lines(arguments: Namespace) -> Iterator[None]:
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            for line in for_command_line(message, arguments).splitlines():
                say(f"warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuvWarning)
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        warnings.showwarning = show
        yield
