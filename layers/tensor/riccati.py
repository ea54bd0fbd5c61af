"""Newton systems on a face, by a batched Riccati sweep. See `compiled.riccati` for the recursion."""

import torch
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio.objective import with_next

_FACTOR_BYTES = 2**29


def chunks(spec: ProblemSpec, size: int) -> list[slice]:
    """Slices of a batch whose factors each take at most 512 MB."""
    members = max(1, _FACTOR_BYTES // (8 * spec.horizon * spec.n_assets**2))
    return [slice(start, start + members) for start in range(0, size, members)]


def factor(risk: Tensor, curvature: Tensor, diagonal: Tensor, free: Tensor, scale: Tensor) -> list[Tensor]:
    """P_1..P_H, each (B, N, N). `risk` is (B, 1 or H, N, N), `free` a 0/1 mask, `scale` (B, 1, 1)."""
    own = torch.where(free > 0, with_next(curvature) + diagonal, 1.0)
    factors: list[Tensor] = []
    for k in range(free.shape[1]):
        # A multiple of 11' changes nothing on the budget plane, and keeps a riskless asset invertible.
        block = risk[:, min(k, risk.shape[1] - 1)] + scale
        if factors:
            block = block - curvature[:, k, :, None] * factors[-1] * curvature[:, k, None, :]
        mask = free[:, k, :, None] * free[:, k, None, :]
        inverse = torch.linalg.inv_ex(block * mask + torch.diag_embed(own[:, k])).inverse * mask
        rows, columns = inverse.sum(2, keepdim=True), inverse.sum(1, keepdim=True)
        factors.append(inverse - rows * (columns / rows.sum(1, keepdim=True)))
    return factors


def solve(factors: list[Tensor], curvature: Tensor, free: Tensor, pull: Tensor) -> Tensor:
    """Minimise u'Gu / 2 - pull'u over the moves on the factored face: (B, H, N)."""
    moves: list[Tensor] = []
    for k, inverse in enumerate(factors):
        force = pull[:, k] + curvature[:, k] * moves[-1] if moves else pull[:, k]
        moves.append((inverse @ force[..., None])[..., 0])
    for k in range(len(factors) - 2, -1, -1):
        moves[k] = moves[k] + (factors[k] @ (curvature[:, k + 1] * moves[k + 1])[..., None])[..., 0]
    return torch.stack(moves, dim=1) * free


def less_anchor(values: Tensor, weights: Tensor) -> Tensor:
    """Each stage's values less that of its largest weight. Solves ignore constants, and this saves digits."""
    return values - values.gather(-1, weights.argmax(-1, keepdim=True))
