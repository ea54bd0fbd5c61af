"""Calls functions in processes of their own, under time and memory limits. None outlives its caller."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Pipe, wait
from pathlib import Path
from typing import Any, Self

import psutil

from .environment import starting_variables, timing_variables

_POLL_SECONDS = 0.1
# The layers run the batch in parallel themselves, so NumPy's BLAS must not. PyTorch's follows its own pool.
_POOLS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS")
# Adam imports torch._dynamo on first use. Apple's libraries do not survive a fork, so only Linux preloads.
_PRELOADS = sys.platform == "linux"
_PRELOADED = ["torch", "torch._dynamo", "layerbench.harness.workload", "layerbench.harness.measure.timing"]


@dataclass(frozen=True)
class Limits:
    seconds: float = float("inf")
    memory_mb: float = float("inf")
    busy_seconds: float = 0.0
    """More time, granted only for as long as the process keeps a core busy."""


@dataclass(frozen=True)
class Outcome:
    status: str  # done, timeout, out_of_memory, unavailable or error
    value: Any = None
    reason: str = ""


def _usage(pid: int) -> tuple[float, float]:
    """Resident megabytes and processor seconds, with the process's children."""
    resident, seconds = 0, 0.0
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for member in (process, *process.children(recursive=True)):
            resident, seconds = resident + member.memory_info().rss, seconds + sum(member.cpu_times()[:4])
    return resident / 2**20, seconds


class Process:
    """A process that answers calls until it is closed."""

    def __init__(self, server: "Server") -> None:
        (self._control, control), (self.talk, talk) = Pipe(), Pipe()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        with control, talk:
            socket.send_fds(server.listener, [b"!"], [control.fileno(), talk.fileno(), self._log.fileno()])
        self.pid: int = self._control.recv()
        self.talk.send((os.getcwd(), server.path or sys.path, server.environment()))

    def _crash(self) -> Outcome:
        how = "was lost"
        with suppress(EOFError, OSError):
            code = self._control.recv()
            how = (
                f"was killed by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
            )
        self._log.seek(max(0, os.fstat(self._log.fileno()).st_size - 2000))
        last_words = self._log.read().decode(errors="replace").strip().splitlines()[-1:]
        return Outcome("error", reason=": ".join([f"the process {how}", *last_words])[:500])

    def start(self, target: Callable[..., Any] | str, *arguments: Any, keep: bool = False) -> None:
        """Call a function, and perhaps `keep` its result there; or call a named member of what was kept."""
        with suppress(OSError):  # `finish` reports a process that has died
            self.talk.send_bytes(pickle.dumps((target, arguments, keep)))  # `send` would put tensors in shared memory

    def finish(self, limits: Limits) -> Outcome:
        started = time.monotonic()
        while not (ready := wait([self.talk, self._control], _POLL_SECONDS)):
            resident, busy = _usage(self.pid)
            if time.monotonic() - started > limits.seconds + min(busy, limits.busy_seconds):
                return Outcome("timeout", reason=f"not finished after {limits.seconds:g} s")
            if resident > limits.memory_mb:
                return Outcome("out_of_memory", reason=f"used more than {limits.memory_mb:,.0f} MB")
        with suppress(EOFError, OSError):
            if self.talk in ready:
                status, value = self.talk.recv()
                return Outcome(status, value) if status == "done" else Outcome(status, reason=value)
        return self._crash()

    def close(self) -> None:
        """Kill it, and wait until it is gone, so that it takes no time from the next."""
        with suppress(EOFError, OSError):
            self._control.send_bytes(b"")
            self._control.recv()
        for resource in (self._control, self.talk, self._log):
            resource.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Server:
    """Forks processes that have PyTorch loaded. `variables` are those of `timing_variables` that they get."""

    def __init__(self, variables: Mapping[str, str], path: Sequence[str] | None = None) -> None:
        self.variables, self.path = variables, path and list(path)
        self._process: Any = None  # a Popen, or a Process of another server

    def environment(self) -> dict[str, str]:
        inherited = timing_variables()
        return {name: value for name, value in os.environ.items() if name not in inherited} | dict(self.variables)

    def _adopt(self, connection: Any) -> bool:
        """Wait for the server at the other end. True if it says that it is safe to fork."""
        self.listener = socket.socket(fileno=os.dup(connection.fileno()))
        return self.listener.recv(1) == b"1"

    def _launch(self) -> None:
        ours, theirs = Pipe()
        with ours:
            with theirs:
                command = [sys.executable, "-P", str(Path(__file__).with_name("server.py")), str(theirs.fileno())]
                quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                self._process = subprocess.Popen(
                    command, env=self.environment(), pass_fds=[theirs.fileno()], start_new_session=True, **quiet
                )
            ours.send((self.path or sys.path, _PRELOADED if _PRELOADS else []))
            self._adopt(ours)

    def fork(self) -> Process:
        with _ONE_FORK_AT_A_TIME:
            if self._process is not None:
                with suppress(EOFError, OSError):
                    return Process(self)
                self.close()  # it was killed
            self._launch()
            return Process(self)

    def with_modules(self, modules: list[str]) -> "Server":
        """A server that has these loaded too; or this one, if loading them starts threads or CUDA."""
        if not _PRELOADS:
            return self
        warmer, process = Server(self.variables, self.path), self.fork()
        warmer._process = process
        process.start("serve", modules)
        if warmer._adopt(process.talk):
            return warmer
        warmer.close()
        return self

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...], limits: Limits) -> Outcome:
        with self.fork() as process:
            process.start(function, *arguments)
            return process.finish(limits)

    def close(self) -> None:
        if self._process is not None:
            self.listener.close()
            self._process.close() if isinstance(self._process, Process) else self._process.wait()
            self._process = None


_ONE_FORK_AT_A_TIME = threading.RLock()
_SERVERS: dict[Any, Server] = {}


def child_variables(threads: int, variables: Mapping[str, str] | None = None) -> dict[str, str]:
    """The variables that affect timing: this process's unless others are given, with the thread counts set."""
    given = starting_variables() if variables is None else variables
    return {**given, **dict.fromkeys(_POOLS, str(threads)), "OPENBLAS_NUM_THREADS": "1"}


def shared_server(variables: Mapping[str, str]) -> Server:
    """One server for each set of variables, since libraries read those as they load. It ends with this process."""
    return _SERVERS.setdefault(tuple(sorted(variables.items())), Server(variables))
