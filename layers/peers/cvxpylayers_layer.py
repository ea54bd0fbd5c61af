"""CvxpyLayer, on a DPP problem that is compiled once."""

from collections.abc import Sequence
from importlib import metadata
from typing import Any

import torch
from torch import Tensor, nn

from ...problems.cones import EXPONENTIAL, POWER, SECOND_ORDER
from ...problems.problem import Model, Stated
from ...problems.specs import Spec
from ..interface.backend import Backend
from ..interface.devices import DeviceMemory
from ..interface.errors import require_cones
from ..interface.qp_layer import require_dense_memory
from ..interface.tolerances import interior_point_tolerances
from ..outside.clarabel_solver import tuned_settings
from .moreau_layer import direct_method, moreau_has_cuda
from .peer import ModelPeer

CVXPYLAYERS = Backend("cvxpylayers.torch", "cvxpylayers")
DIFFCP = "DIFFCP"
MOREAU = "MOREAU"
BACKWARD_ONLY = "mode"
"""In a call that needs no gradient, diffcp hands this key of `solver_args` to its solver, which raises."""
_OF_DIFFCP = ("scs", "clarabel")
_SCS = Backend("scs", "scs")
_MOREAU_BY_DEFAULT = (1, 3)  # the release, which is also the first to tell Moreau of semidefinite cones
_MANY_PARAMETERS = 1000  # entries; cvxpy's default backend then takes memory in proportion to their square
_TIGHTEST_SCS = 1e-10
_MOST_SCS_STEPS = 100_000  # its default only from release 3


def release_of(version: str) -> tuple[int, ...]:
    """The first two numbers of a version."""
    return tuple(int(number) for number in version.split(".")[:2] if number.isdecimal())


def default_interface(version: str) -> str:
    """What solves for a CvxpyLayer of this version that names no `solver`."""
    return MOREAU if release_of(version) >= _MOREAU_BY_DEFAULT else DIFFCP


def interface_of(solver: str) -> str:
    return MOREAU if solver == "moreau" else DIFFCP


def solver_args(tol: float, solver: str = "scs", mode: str = "lsqr") -> dict[str, Any]:
    """Those that decide the accuracy. Moreau takes its own only when the layer is built, and diffcp in a call too."""
    if solver == "moreau":
        # On a small problem Moreau would choose its active-set method, which cvxpy's uncurved variables lead astray.
        return {"solver": "ipm", "ipm_settings": interior_point_tolerances(tol)}
    backward = {} if mode == "lsqr" else {BACKWARD_ONLY: mode}
    if solver == "clarabel":
        return {"solve_method": "Clarabel", **interior_point_tolerances(tol), **backward}
    return {"solve_method": "SCS", "eps": max(tol, _TIGHTEST_SCS), "max_iters": _MOST_SCS_STEPS, **backward}


class CvxpyLayersLayer(ModelPeer):
    """`solver` is "scs" or "clarabel", through diffcp, or "moreau".

    `mode` is diffcp's way to differentiate: "lsqr", "lsmr" or "dense".
    """

    backend = CVXPYLAYERS
    _is_warm = False
    _members = 0

    def __init__(
        self,
        spec: Spec,
        tol: float = 1e-6,
        solver: str = "scs",
        mode: str = "lsqr",
        defaults: bool = False,
        objective_scale: float = 1.0,
    ) -> None:
        if solver not in (*_OF_DIFFCP, "moreau"):
            raise ValueError(f"solver must be scs, clarabel or moreau for cvxpylayers, got {solver!r}")
        if mode not in ("lsqr", "lsmr", "dense"):
            raise ValueError(f"mode must be lsqr, lsmr or dense, got {mode!r}")
        if solver == "moreau" and mode != "lsqr":
            raise ValueError("mode is diffcp's, so it cannot go with Moreau, which has its own backward pass")
        CVXPYLAYERS.load()
        has_moreau_by_default = default_interface(metadata.version("cvxpylayers")) == MOREAU
        if defaults and solver != "moreau":
            solver = "moreau" if has_moreau_by_default else "scs"
        self.solver = solver
        self.mode = "lsqr" if defaults else mode
        super().__init__(spec, tol, defaults, objective_scale)
        if solver == "moreau":
            self.solves_on_host = not moreau_has_cuda()
            self.takes_warm_start = True
            if not has_moreau_by_default:
                require_cones(self._outline.cones, (SECOND_ORDER, EXPONENTIAL, POWER))

    @property
    def _names_its_solver(self) -> bool:
        return not self.defaults

    def device_memory(self, device: torch.device) -> DeviceMemory | None:
        """Moreau's own allocator keeps no count."""
        return super().device_memory(device) if self.solves_on_host else None

    def _require_memory(self, variables: int, constraints: int, members: int) -> None:
        if self.mode == "dense":
            require_dense_memory("cvxpylayers in dense mode", (2 * members + 4) * (2 * variables + constraints) ** 2)

    def _for_moreau(self, model: Model) -> dict[str, Any]:
        settings = solver_args(self.tol * model.tightening, self.solver)
        settings["ipm_settings"]["direct_solve_method"] = direct_method(self._outline, model.device.type)
        return self.tuned(solver_args=settings)

    def _for_diffcp(self, model: Model) -> dict[str, Any]:
        tol = self.tol * model.tightening
        settings = self.tuned(**solver_args(tol, self.solver, self.mode))
        if self.solver == "clarabel":
            settings |= tuned_settings(tol, well_scaled=False)
        elif self._outline.is_staged and hasattr(_SCS.load(), "LinearSolver"):  # older ones have only QDLDL
            settings |= self.tuned(linear_solver="qdldl")
        settings["n_jobs_forward"] = torch.get_num_threads()
        if torch.is_grad_enabled() and any(value.requires_grad for value in model.values):
            # LSMR runs in Python, where threads only wait for each other.
            settings["n_jobs_backward"] = 1 if self.mode == "lsmr" else torch.get_num_threads()
        else:
            settings.pop(BACKWARD_ONLY, None)
        return settings

    def build_layer(self, model: Model, stated: Stated) -> nn.Module:
        is_large = sum(parameter.size for parameter in stated[1]) >= _MANY_PARAMETERS
        options = {"gp": model.geometric, "canon_backend": "COO" if is_large else None}
        if self.solver == "moreau":
            options |= self._for_moreau(model)
        if self._names_its_solver:
            options["solver"] = interface_of(self.solver)
        layer = self.library.CvxpyLayer(*stated, **options)
        if layer.ctx.solver != DIFFCP:
            self.solver = layer.ctx.solver.lower()
        return layer.to(model.device)

    def call(self, layer: nn.Module, model: Model) -> Sequence[Tensor]:
        if self.solver in _OF_DIFFCP:
            return layer(*model.values, solver_args=self._for_diffcp(model))
        self._members = model.members
        return layer(*model.values, warm_start=self._is_warm)

    def start_from(self, state: Tensor | None) -> None:
        self._is_warm = state is not None

    def last_state(self) -> Tensor:
        """CvxpyLayer keeps its last answers to itself, and can start only from those."""
        return torch.empty(self._members, 0)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"{self.solver}+{self.mode}" if self.solver in _OF_DIFFCP else self.solver, None


class CvxpyLayersMoreau(CvxpyLayersLayer):
    """CvxpyLayer with `solver="MOREAU"`."""

    solver = "moreau"
    mode = "lsqr"

    def __init__(self, spec: Spec, tol: float = 1e-6, defaults: bool = False, objective_scale: float = 1.0) -> None:
        super().__init__(spec, tol, self.solver, self.mode, defaults, objective_scale)

    @property
    def _names_its_solver(self) -> bool:
        return True
