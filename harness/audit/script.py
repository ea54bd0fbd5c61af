"""Starts a script under watch, in a process of its own, and reads what was seen."""

import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from ...problems.storage import read_json
from .notebook import read_cells
from .recorder import INDEX, INDEX_FORMAT


def _make_room(folder: Path) -> None:
    """An earlier audit moves into a subfolder. Anything else that could be overwritten is refused."""
    if folder.is_file():
        raise ValueError(f"{folder} is a file; --out must name a folder")
    if (folder / INDEX).is_file():
        stored = [problem["file"] for problem in read_json(folder / INDEX, INDEX_FORMAT)["problems"]]
        earlier = next(path for index in count(1) if not (path := folder / f"earlier-{index}").exists())
        earlier.mkdir()
        for name in (*stored, "run.json", "summary.csv", "verdict.txt", "records", INDEX):
            with suppress(FileNotFoundError):
                (folder / name).rename(earlier / name)
    elif (folder / "run.json").exists() or (folder / "summary.csv").exists():
        raise ValueError(f"{folder} holds the results of another command; choose another --out")
    folder.mkdir(parents=True, exist_ok=True)


def _wait(process: subprocess.Popen) -> bool:
    """Returns whether it was interrupted. A second interrupt kills it."""
    try:
        process.wait()
    except KeyboardInterrupt:
        with suppress(KeyboardInterrupt, subprocess.TimeoutExpired):
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)  # a terminal has already told it
            process.send_signal(signal.SIGINT)
            process.wait(20)
        process.kill()
        process.wait()
        return True
    return False


def watch_script(script: Path, arguments: Sequence[str], folder: Path, most_calls: int) -> tuple[dict[str, Any], str]:
    """The recorder's index, and how the script ended if it did not end well."""
    if not script.is_file():
        raise ValueError(f"{script}: no such script")
    if script.suffix == ".ipynb":
        read_cells(script)
    _make_room(folder)
    command = [
        sys.executable,
        "-m",
        f"{__package__}.watch",
        str(folder.resolve()),
        str(most_calls),
        str(script),
        *arguments,
    ]
    interrupted = _wait(process := subprocess.Popen(command))
    index = read_json(folder / INDEX, INDEX_FORMAT) if (folder / INDEX).exists() else {"problems": [], "notes": []}
    if index.get("cut_short"):
        return index, f"was ended after {most_calls} calls"
    code = process.returncode
    if interrupted or code in (-signal.SIGINT, 128 + signal.SIGINT):
        return index, "was interrupted"
    return index, "" if not code else f"was killed by signal {-code}" if code < 0 else f"failed with exit code {code}"
