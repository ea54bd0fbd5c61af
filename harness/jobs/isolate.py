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
from typing import Any, NamedTuple, Self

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


class Pinned(NamedTuple):
    """Packages that may be imported only from these folders."""

    folders: list[str]
    packages: set[str]


def _family(pid: int) -> list[psutil.Process]:
    """A worker, and then all that it started. Its guard adopts those that have left it."""
    with suppress(psutil.Error, AttributeError):
        members = psutil.Process(pid).parent().children(recursive=True)  # pyright: ignore[reportOptionalMemberAccess]
        return sorted(members, key=lambda member: member.pid != pid)
    return []


def _measured(members: Sequence[psutil.Process], measure: Callable[[psutil.Process], float]) -> list[float]:
    values = []
    for member in members:
        with suppress(psutil.Error):
            values.append(measure(member))
    return values


def _exceeds(members: Sequence[psutil.Process], memory_mb: float) -> bool:
    """Shared pages count once. Finding those is slow, so it is done only if they could decide."""
    limit, resident = memory_mb * 2**20, _measured(members, lambda member: member.memory_info().rss)
    if sum(resident) <= limit or max(resident) > limit:
        return sum(resident) > limit
    private = _measured(members[1:], lambda member: member.memory_full_info().uss)
    shares = _measured(members, lambda member: getattr(member.memory_full_info(), "pss", 0))
    return max(resident[0] + sum(private), sum(shares)) > limit


class Process:
    """A process that answers calls until it is closed."""

    def __init__(self, server: "Server") -> None:
        (self._control, control), (self.talk, talk) = Pipe(), Pipe()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        with control, talk:
            socket.send_fds(server.listener, [b"!"], [control.fileno(), talk.fileno(), self._log.fileno()])
            # macOS may lose a descriptor that is closed before it has been received.
            if not server.listener.recv(1):
                raise EOFError("the fork server has gone")
        self.pid: int = self._control.recv()
        self.talk.send((os.getcwd(), server.path, server.environment()))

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
            members = _family(self.pid)
            busy = sum(_measured(members, lambda member: sum(member.cpu_times()[:4])))
            if time.monotonic() - started > limits.seconds + min(busy, limits.busy_seconds):
                return Outcome("timeout", reason=f"not finished after {limits.seconds:g} s")
            if _exceeds(members, limits.memory_mb):
                return Outcome("out_of_memory", reason=f"used more than {limits.memory_mb:,.0f} MB")
        with suppress(EOFError, OSError):
            if self.talk in ready:
                status, value = self.talk.recv()
                return Outcome(status, value) if status == "done" else Outcome(status, reason=value)
        return self._crash()

    def close(self) -> None:
        """Kill it, and wait until it is gone, so that it takes no time from the next."""
        if sys.platform != "linux":  # where the guard cannot adopt a child that has left the worker's group
            _measured(_family(self.pid)[1:], lambda member: member.kill() or 0)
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

    def __init__(self, variables: Mapping[str, str], pinned: Pinned | None = None) -> None:
        self.variables, self.pinned = variables, pinned
        self._process: Any = None  # a Popen, or a Process of another server

    @property
    def path(self) -> list[str]:
        return [*(self.pinned.folders if self.pinned else ()), *sys.path]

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
            ours.send((self.path, _PRELOADED if _PRELOADS else [], self.pinned and tuple(self.pinned)))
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
        warmer, process = Server(self.variables, self.pinned), self.fork()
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
