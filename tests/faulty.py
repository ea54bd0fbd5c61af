"""Layers with one fault each, which the harness must catch."""

import os
import signal
import subprocess
import time
from pathlib import Path

import torch
from active_set import ActiveSet

from layerbench.layers import QPLayer, make_layer


class Wrapped(torch.nn.Module):
    def __init__(self, spec, tol):
        super().__init__()
        self.inner = make_layer("kkt", spec, tol)
        self.kept = []

    def forward(self, *inputs):
        return self.spoil(self.inner(*inputs))

    def spoil(self, weights):
        return weights


class ScaledGradient(Wrapped):
    def spoil(self, weights):
        return weights.detach() + 1.01 * (weights - weights.detach())


class Scaled(Wrapped):
    def __init__(self, spec, tol, factor=1.0):
        super().__init__(spec, tol)
        self.factor = factor

    def spoil(self, weights):
        return weights.detach() + self.factor * (weights - weights.detach())


class OffSimplex(Wrapped):
    def spoil(self, weights):
        return weights + 1e-3


class NotANumber(Wrapped):
    def spoil(self, weights):
        return weights * torch.nan


class MixesBatch(Wrapped):
    def spoil(self, weights):
        return 0.9 * weights + 0.1 * weights.mean(0)


class Leaks(Wrapped):
    def spoil(self, weights):
        self.kept.append(weights.detach())
        return weights


class ClipsGradient(Wrapped):
    def spoil(self, weights):
        if weights.requires_grad:
            weights.register_hook(lambda cotangent: cotangent.clamp(-1, 1))
        return weights


class CleansInput(Wrapped):
    def forward(self, *inputs):
        return self.inner(*(tensor.nan_to_num() for tensor in inputs))


class Crashes(Wrapped):
    def spoil(self, weights):
        os.kill(os.getpid(), signal.SIGKILL)


class Hogs(Wrapped):
    def spoil(self, weights):
        self.kept.append(torch.ones(2**27, dtype=torch.float64))
        time.sleep(60)


class Hangs(Wrapped):
    """Hangs, with a child process of its own, unless the file `released` exists."""

    def spoil(self, weights):
        if not Path("released").exists():
            child = subprocess.Popen(["sleep", "600"])
            Path("pids.partial").write_text(f"{os.getpid()} {child.pid}")
            Path("pids.partial").rename("pids")
            time.sleep(600)
        return weights


class Logs(Wrapped):
    """Appends the span of each call to the file that CALL_LOG names."""

    def spoil(self, weights):
        start = time.time()
        time.sleep(0.2)
        with open(os.environ["CALL_LOG"], "a") as log:
            print(os.getpid(), start, time.time(), file=log)
        return weights


class ScaledQP(ActiveSet):
    def solve(self, *parts):
        x = super().solve(*parts)
        return x.detach() + 1.01 * (x - x.detach())


class OnlyLinear(ActiveSet):
    differentiates = ("q",)


class ScrambledGradient(Wrapped):
    """Each window gets the gradient of the one before it."""

    def spoil(self, weights):
        return weights.detach() + (weights - weights.detach()).roll(1, 0)


class NanQP(ActiveSet):
    def solve(self, *parts):
        return super().solve(*parts) * torch.nan


class SparseQP(ActiveSet):
    sparse = True

    def solve(self, P, q, G, h, A, b):
        assert P.is_sparse and G.is_sparse and A.is_sparse
        return super().solve(P.to_dense(), q, G.to_dense(), h, A.to_dense(), b)


def _spin(since, share):
    end = time.perf_counter() + min(share * (time.perf_counter() - since), 3)
    while time.perf_counter() < end:
        pass


class Slower(Wrapped):
    """Its forward pass takes longer by the share in SLOWDOWN."""

    def forward(self, *inputs):
        start = time.perf_counter()
        weights = self.inner(*inputs)
        _spin(start, float(os.environ["SLOWDOWN"]))
        return weights


class SlowerBoth(Slower):
    """So does its backward pass."""

    def forward(self, *inputs):
        weights, starts = super().forward(*inputs), []
        weights.register_hook(lambda _: starts.append(time.perf_counter()))
        hook = inputs[0].register_hook(lambda _: (_spin(starts[0], float(os.environ["SLOWDOWN"])), hook.remove())[1])
        return weights


class Compiles(Wrapped):
    """Keeps a core busy for three seconds, unless the file `compiled` says that it has done so."""

    def spoil(self, weights):
        if not Path("compiled").exists():
            _spin(time.perf_counter() - 3, 1)
            Path("compiled").touch()
        return weights


class Clips(QPLayer):
    """Exact where P is diagonal and the only rows, if any, are an upper bound for each variable."""

    def solve(self, P, q, G, h, A, b):
        free = -q / P.diagonal(dim1=1, dim2=2).clamp(min=1e-100)
        return free.minimum(h) if h.shape[1] else free


class Instant(QPLayer):
    sparse = True

    def solve_program(self, program):
        return -program.q


class Erratic(Wrapped):
    """Every other pass is slow, whether or not an epoch comes between."""

    def spoil(self, weights):
        self.kept.append(None)
        time.sleep(0.02 * (len(self.kept) % 4 < 2))
        return weights


def slow_to_build(spec, tol):
    time.sleep(0.3)
    return make_layer("kkt", spec, tol)


class KeepsItsFirstAnswer(Wrapped):
    """It is right on the first batch of each shape, and on no other."""

    def spoil(self, weights):
        if not self.kept or self.kept[0].shape != weights.shape:
            self.kept = [weights.detach()]
        return self.kept[0] + (weights - weights.detach())


class GivesItsLastAnswer(Wrapped):
    """It is right on a batch only when that comes twice in a row."""

    def spoil(self, weights):
        last = self.kept[0] if self.kept and self.kept[0].shape == weights.shape else weights.detach()
        self.kept = [weights.detach()]
        return last + (weights - weights.detach())
