"""CVXPYgen: C code that is generated and compiled for one QP, called through CvxpyLayer."""

import contextlib
import importlib
import shutil
import sys
import tempfile
import time
import uuid
import weakref
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from ...problems.problem import Model, Stated
from ..interface.backend import Backend
from .peer import ModelPeer


class CvxpygenLayer(ModelPeer):
    """The first call builds the code, which needs a C compiler. `build_s` is how long that took."""

    backend = Backend("cvxpygen.cpg", '".[cvxpygen]"')
    takes_cones = ()

    def build_layer(self, model: Model, stated: Stated) -> nn.Module:
        layers, interfaces = (Backend(f"cvxpylayers.{part}", "cvxpylayers").load() for part in ("torch", "interfaces"))
        folder = tempfile.mkdtemp()
        package = f"generated_{uuid.uuid4().hex}"
        start = time.perf_counter()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        for parameter, value in zip(stated[1], model.values, strict=True):  # they become the code's first data
            parameter.value = value.detach().reshape(-1, *parameter.shape)[0].numpy()
        sys.path.insert(0, folder)
        try:
            with contextlib.chdir(folder):
                self.library.generate_code(stated[0], code_dir=package, prefix=package, gradient=True)
                code = importlib.import_module(f"{package}.cpg_solver")
        finally:
            sys.path.remove(folder)
        self.build_s = time.perf_counter() - start
        # It would start each solve from the last answer.
        settings = {"warm_start": False} | self.tuned(eps_abs=self.tol, eps_rel=self.tol, max_iter=50_000)
        solver = interfaces.SolverInterface.from_codegen(
            lambda *given, **options: code.forward(*given, **options | settings), code.backward
        )
        return layers.CvxpyLayer(*stated, solver=solver)

    def _solve_one(self, layer: nn.Module, *values: Tensor) -> Sequence[Tensor]:
        """Its backward pass reads the data of the last solve, so this instance is solved again first, off the clock."""

        def solve_again(cotangent: Tensor) -> None:
            with self._untimed(cotangent.device), torch.no_grad():
                layer(*values)

        outputs = layer(*values)
        for output in outputs:
            if output.requires_grad:
                output.register_hook(solve_again)
        return outputs

    def call(self, layer: nn.Module, model: Model) -> Sequence[Tensor]:
        """It takes one instance at a time."""
        pairs = list(zip(model.values, cast(Any, layer).ctx.parameters, strict=True))
        if all(value.shape == parameter.shape for value, parameter in pairs):
            return self._solve_one(layer, *model.values)
        columns = [[value] * model.members if value.shape == leaf.shape else value.unbind() for value, leaf in pairs]
        found = [self._solve_one(layer, *values) for values in zip(*columns, strict=True)]
        return [torch.stack(output) for output in zip(*found, strict=True)]

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return "cvxpygen-osqp", None
