"""Starts a script under watch, in a process of its own, and reads what was seen."""

import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...problems import parametric
from ..jobs.load import LoadMeter
from .recording import Recording, read_recording
from .watcher.edits import Replacement
from .watcher.launch import Launch
from .watcher.notebook import read_cells

INTERRUPTED = "was interrupted"
_SECONDS_TO_END = 20
_IS_NEW_ENOUGH = "import sys; sys.exit(sys.version_info < (3, 8))"


class Script(NamedTuple):
    target: str  # a path, or the name of a module
    arguments: Sequence[str] = ()
    is_module: bool = False
    python: str | None = None  # if it is not ours

    @property
    def name(self) -> str:
        return self.target if self.is_module else Path(self.target).name

    def require_runnable(self) -> None:
        path = Path(self.target)
        if not self.is_module and not path.is_file():
            raise ValueError(f"{path}: no such script")
        if not self.is_module and path.suffix == ".ipynb":
            read_cells(path)
        if self.python is None:
            return
        if shutil.which(self.python) is None:
            raise ValueError(f"--python must name a Python interpreter, such as env/bin/python; {self.python} is none")
        if subprocess.run([self.python, "-c", _IS_NEW_ENOUGH], capture_output=True).returncode:
            raise ValueError(f"--python must name Python 3.8 or later, and {self.python} is not that")

    def require_layerbench(self) -> None:
        if (
            self.python
            and subprocess.run([self.python, "-c", "import layerbench.layers"], capture_output=True).returncode
        ):
            raise ValueError(f"--try-switch needs layerbench in the script's environment, and {self.python} lacks it")


class Watched(NamedTuple):
    recording: Recording
    ending: str  # empty if the script ended well
    seconds: float
    other_load: float  # the share of the cores that other work took meanwhile


def _wait(process: subprocess.Popen) -> bool:
    """Returns whether it was interrupted. A second interrupt kills it."""
    try:
        process.wait()
    except KeyboardInterrupt:
        with suppress(KeyboardInterrupt, subprocess.TimeoutExpired):
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)  # a terminal has already told it
            process.send_signal(signal.SIGINT)
            process.wait(_SECONDS_TO_END)
        process.kill()
        process.wait()
        return True
    return False


def _ending(exit_code: int, was_interrupted: bool) -> str:
    if was_interrupted or exit_code in (-signal.SIGINT, 128 + signal.SIGINT):
        return INTERRUPTED
    if exit_code < 0:
        return f"was killed by signal {-exit_code}"
    if exit_code > 0:
        return f"failed with exit code {exit_code}"
    return ""


def watch_script(script: Script, log: Path, most_calls: int = 0, replacements: Sequence[Replacement] = ()) -> Watched:
    """The recording's arrays stay in the log."""
    folder = str(Path(parametric.__file__).parent)
    target, arguments, is_module, _ = script
    request = Launch(target, is_module, arguments, str(log.resolve()), most_calls, folder, replacements)
    meter = LoadMeter()
    start = time.monotonic()
    process = subprocess.Popen([script.python or sys.executable, *request.command])
    was_interrupted = _wait(process)
    seconds = time.monotonic() - start
    other_load = meter.share_of_others()
    recording = read_recording(log)
    if recording.is_cut_short:
        return Watched(recording, f"was ended after {most_calls} calls", seconds, other_load)
    return Watched(recording, _ending(process.returncode, was_interrupted), seconds, other_load)
