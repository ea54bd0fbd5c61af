"""Runs a script, a notebook or a module as Python would, and patches each library of layers as it loads."""

from __future__ import annotations

import json
import os
import runpy
import signal
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from .constraints import watch_constraints
from .edits import Editor, Replacement, read_source
from .notebook import run_notebook

if TYPE_CHECKING:
    from .recorder import Recorder

_START = Path(__file__).resolve().with_name("start.py")
_CONSTRAINTS = "cvxpy.constraints.constraint"
_PATCHES = {
    "cvxpylayers.torch.cvxpylayer": "watch_cvxpylayers",
    "qpth.qp": "watch_qpth",
    "layerbench.layers": "watch_layerbench",
}


class Launch(NamedTuple):
    target: str
    is_module: bool
    arguments: Sequence[str]
    log: str
    most_calls: int
    portable_folder: str  # it has `tree_writer.py` and `naming.py`
    replacements: Sequence[Sequence[Any]] = ()

    @property
    def command(self) -> list[str]:
        """The arguments for a Python."""
        return [str(_START), json.dumps(self._asdict())]


class _Finder:
    def __init__(self, request: Launch, root: Path) -> None:
        self.request = request
        self.root = root
        self.recorder: Recorder | None = None

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in (*_PATCHES, _CONSTRAINTS):
            return None
        others = [finder for finder in sys.meta_path if finder is not self and hasattr(finder, "find_spec")]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_watch(module: ModuleType) -> None:
            execute(module)
            if name == _CONSTRAINTS:
                watch_constraints(module)
            else:
                self._watch(module)

        spec.loader.exec_module = execute_and_watch
        return spec

    def _watch(self, module: ModuleType) -> None:
        from . import patches
        from .recorder import Recorder

        if self.recorder is None:
            self.recorder = Recorder(self.request.log, self.request.most_calls, self.root)
        getattr(patches, _PATCHES[module.__name__])(module, self.recorder)


def _follow_restarts(request: Launch) -> None:
    """A script may replace itself with a new Python, to set PYTHONHASHSEED for one."""
    execve = os.execve

    def watched_execve(path: Any, arguments: Any, environment: Any) -> NoReturn:
        if os.fspath(path) == sys.executable and len(arguments) > 1 and arguments[1] == sys.argv[0]:
            again = request._replace(arguments=list(arguments[2:]))
            arguments = [arguments[0], *again.command]
        execve(path, arguments, environment)

    os.execve = watched_execve  # pyright: ignore[reportAttributeAccessIssue]
    os.execv = lambda path, arguments: watched_execve(path, arguments, os.environ)


def _run_edited(target: str, editor: Editor) -> None:
    main = ModuleType("__main__")
    main.__file__ = target
    sys.modules["__main__"] = main
    exec(editor.compiled(target, read_source(target)), vars(main))


def run(request: Launch) -> None:
    path = Path(request.target).resolve()
    root = Path(os.getcwd()) if request.is_module else path.parent
    finder = _Finder(request, root)
    sys.meta_path.insert(0, finder)
    sys.argv = [request.target, *request.arguments]
    sys.path.insert(0, str(root))
    _follow_restarts(request)
    editor = Editor(root, [Replacement(*replacement) for replacement in request.replacements])
    editor.edit_imports()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if request.is_module:
            runpy.run_module(request.target, run_name="__main__", alter_sys=True)
        elif path.suffix == ".ipynb":
            run_notebook(path, editor)
        elif request.replacements:
            _run_edited(request.target, editor)
        else:
            runpy.run_path(request.target, run_name="__main__")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        if finder.recorder is not None:
            finder.recorder.finish(error=sys.exc_info()[1])
