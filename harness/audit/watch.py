"""Runs a script in this process, as Python would, with a `Recorder` on its layers.

Nothing heavy is imported before the script imports it, since the script may first set variables that libraries read.
"""

import importlib
import runpy
import signal
import sys
from pathlib import Path
from typing import Any

from .notebook import run_notebook

_WATCHED = {"cvxpylayers.torch.cvxpylayer": "watch_cvxpylayers", "qpth.qp": "watch_qpth"}


class _Finder:
    """Hands each watched module to the recorder as soon as it has loaded."""

    def __init__(self, folder: Path, most_calls: int) -> None:
        self.arguments, self.recorder = (folder, most_calls), None

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in _WATCHED:
            return None
        specs = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
        spec: Any = next(filter(None, specs), None)
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_watch(module: Any) -> None:
                execute(module)
                self.recorder = self.recorder or importlib.import_module(f"{__package__}.recorder").Recorder(
                    *self.arguments
                )
                getattr(self.recorder, _WATCHED[name])(module)

            spec.loader.exec_module = execute_and_watch
        return spec


def main(folder: str, most_calls: str, script: str, *arguments: str) -> None:
    finder, path = _Finder(Path(folder), int(most_calls)), Path(script).resolve()
    sys.meta_path.insert(0, finder)
    sys.argv, sys.path[0] = [script, *arguments], str(path.parent)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        run_notebook(path) if path.suffix == ".ipynb" else runpy.run_path(script, run_name="__main__")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        if finder.recorder is not None:
            finder.recorder.write()


if __name__ == "__main__":
    main(*sys.argv[1:])
