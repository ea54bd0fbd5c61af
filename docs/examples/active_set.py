"""A general layer: PIQP finds the active constraints, and autograd differentiates a solve on them."""

import piqp
import torch
from torch import Tensor

from layerbench.layers import QPLayer


class ActiveSet(QPLayer):
    def solve(self, P: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
        return torch.stack([solve_one(*member) for member in zip(P, q, G, h, A, b, strict=True)])


def solve_one(P: Tensor, q: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
    solver = piqp.DenseSolver()
    solver.setup(*(part.detach().numpy() for part in (P, q, A, b, G)), h_u=h.detach().numpy())
    solver.solve()
    active = torch.from_numpy(solver.result.z_u > solver.result.s_u)
    rows, limits = torch.cat([A, G[active]]), torch.cat([b, h[active]])
    P, slack = P + 1e-14 * torch.eye(len(P)), -1e-13 * torch.eye(len(rows))  # so that no matrix is singular
    kkt = torch.cat([torch.cat([P, rows.T], 1), torch.cat([rows, slack], 1)])
    return torch.linalg.solve(kkt, torch.cat([-q, limits]))[: len(q)]
