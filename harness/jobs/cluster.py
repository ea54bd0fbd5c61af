"""Runs jobs on a Dask cluster."""

import fcntl
import importlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
_CONNECT_SECONDS = 10


def _on_worker(function: Callable[..., Any], timed: bool, job: Any, shared: Any) -> Any:
    """A timed job has its machine to itself, however many workers and threads Dask put there."""
    with (Path(tempfile.gettempdir()) / f"layerbench-cores-{os.getuid()}.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if timed else fcntl.LOCK_SH)
        return function(job, shared)


def on_cluster(
    function: Callable[[Job, Any], Result], jobs: Sequence[Job], shared: Any, scheduler: str, *, timed: bool
) -> Iterator[tuple[Job, Result]]:
    """(job, function(job, shared)) as each finishes. Dask reruns the jobs of a worker that dies."""
    try:
        distributed = importlib.import_module("distributed")
    except ImportError as error:
        raise ValueError('--scheduler needs Dask: run `pip install ".[dask]"` in the checkout') from error
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        # `shared` travels with each job, since scattered data dies with the worker that holds it.
        futures = {client.submit(_on_worker, function, timed, job, shared, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker as error:
                raise RuntimeError("one job killed several Dask workers in a row; give them more memory") from error
            yield futures[future], result
