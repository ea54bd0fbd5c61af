"""The other end of `isolate`: reads a call from standard input and writes its outcome."""

import os
import pickle
import sys

from .isolate import Outcome


def _describe(error: Exception) -> Outcome:
    from ...layers import LayerUnavailableError

    message = " ".join(str(error).split())[:500]
    if isinstance(error, LayerUnavailableError):
        return Outcome("unavailable", reason=message)
    exhausted = isinstance(error, MemoryError) or "out of memory" in message or "can't allocate memory" in message
    return Outcome("out_of_memory" if exhausted else "error", reason=f"{type(error).__name__}: {message}")


def main() -> None:
    reply = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print
    sys.path[:] = pickle.load(sys.stdin.buffer)
    try:
        function, arguments = pickle.load(sys.stdin.buffer)
        outcome = Outcome("done", function(*arguments))
    except Exception as error:
        outcome = _describe(error)
    pickle.dump(outcome, reply)
    reply.close()
    os._exit(0)  # a backend's threads must not hold up the exit


if __name__ == "__main__":
    main()
