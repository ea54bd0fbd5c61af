"""The `layerbench` command: arguments and terminal output."""

from .entry import main

__all__ = ["main"]
