"""The four ways to call a layer, each as a function of some tensors, so that one list of features fits them all."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...layers import make_layer, solve_qp
from ...problems import CvxpyProblem
from ...problems.qp import Mpc
from .subject import Subject

Function = Callable[..., Tensor]


class Use(NamedTuple):
    """A new layer, and inputs for it in float64, each with a batch axis. The output depends on the first."""

    function: Function
    inputs: Sequence[Tensor]


def _drawn(subject: Subject, members: int, *shapes: tuple[int, ...]) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    drawn = [torch.randn(members, *shape, generator=generator, dtype=torch.float64) for shape in shapes]
    return [tensor.to(subject.device) for tensor in drawn]


def _portfolio(subject: Subject, members: int) -> Use:
    # Costs are low enough that some weights move with the forecast even under exact L1.
    case = subject.case(n=4, h=2, members=members, risk_aversion=200.0, turnover_penalty=2e-4)
    return Use(subject.layer(case), case.inputs)


def _family(subject: Subject, members: int) -> Use:
    family = Mpc(states=2, controls=2, horizon=3)
    inputs = [torch.from_numpy(values).to(subject.device) for values in family.batch(members).values()]
    return Use(make_layer(subject.name, family, subject.tol), inputs)


def _cvxpy_model(subject: Subject, members: int) -> Use:
    import cvxpy as cp

    x = cp.Variable(4)
    target = cp.Parameter(4)
    walls = cp.Parameter((2, 4))
    model = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - target @ x), [walls @ x <= 0.3, x >= -0.7])
    layer = make_layer(subject.name, CvxpyProblem(model, [target, walls], [x]), subject.tol)
    return Use(lambda *inputs: layer(*inputs)[0], _drawn(subject, members, (4,), (2, 4)))


def _solve_qp(name: str, tol: float, q: Tensor, P: Tensor, G: Tensor, h: Tensor) -> Tensor:
    return solve_qp(P, q, G, h, layer=name, tol=tol)


def _dense_qp(subject: Subject, members: int) -> Use:
    q, root, G, h = _drawn(subject, members, (4,), (4, 4), (3, 4), (3,))
    P = root @ root.mT / 4 + 2 * torch.eye(4, device=q.device)
    return Use(partial(_solve_qp, subject.name, subject.tol), (q, P, G, h.abs() / 4))


INTERFACES = {"portfolio": _portfolio, "family": _family, "cvxpy model": _cvxpy_model, "solve_qp": _dense_qp}


def use_of(subject: Subject, members: int = 2) -> Use:
    return INTERFACES[subject.interface](subject, members)
