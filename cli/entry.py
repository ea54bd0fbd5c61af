"""Parses the arguments, runs a command, and turns a failure into one line."""

import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from .arguments import build_parser


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    message = " ".join(str(error).split())
    if message and isinstance(error, ValueError | OSError | RuntimeError):
        return message
    return f"{type(error).__name__}: {message} (LAYERBENCH_DEBUG=1 shows where)"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _survive_the_locale(is_the_command: bool) -> None:
    """What the terminal cannot show is escaped. Under an ASCII locale, names of files and arguments are UTF-8."""
    if is_the_command and sys.getfilesystemencoding() == "ascii" and not all(map(str.isascii, _names_in_play())):
        variables = os.environ | {"PYTHONUTF8": "1", "PYTHONIOENCODING": "ascii:backslashreplace"}
        os.execve(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]], variables)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _names_in_play() -> list[str]:
    folders = [argument for argument in sys.argv[1:] if os.path.isdir(argument)]
    return [os.getcwd(), *sys.argv, *(name for folder in folders for name in os.listdir(folder))]


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command. It prints an error, and raises none.

    Args:
        argv: The words after `layerbench`. By default, those of this process.

    Returns:
        0, or 1 for a failed check or a regression, 2 for a mistake, and 130 if it was interrupted.

    Example:
        >>> main(["report", "no-such-folder"])
        2
    """
    _survive_the_locale(argv is None)
    argv = sys.argv[1:] if argv is None else argv
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for module:Class; last, so that it shadows nothing
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments = build_parser(argv).parse_args(argv)
            # Imported only now, so that --help does not wait for PyTorch.
            module, function = arguments.handler.split(".")
            return getattr(importlib.import_module(f"{__package__}.{module}"), function)(arguments) or 0
    except KeyboardInterrupt:
        print("layerbench: interrupted; the same command resumes a run", file=sys.stderr)
        return 130
    except Exception as error:  # a user's own layer or predictor can raise anything
        if os.environ.get("LAYERBENCH_DEBUG"):
            raise
        print(f"layerbench: error: {_one_line(error)}", file=sys.stderr)
        return 2
    finally:
        signal.signal(signal.SIGTERM, previous)
