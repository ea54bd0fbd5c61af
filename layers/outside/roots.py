"""A sparse R with R'R = P, for solvers that take a norm in place of a quadratic objective."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ...problems.standard import Matrix, Pattern
from ..interface.backend import Backend

# A ridge lets a singular P be factorised. It has a share of each diagonal entry, and one of the largest.
_OWN_RIDGE = 1e-12
_COMMON_RIDGE = 1e-15


def _symbolic_cholesky(pattern: Pattern) -> tuple[np.ndarray, Matrix]:
    """A fill-reducing order of the variables, and a matrix that is non-zero where the lower factor can be."""
    n = pattern.shape[0]
    definite = sparse.triu(pattern.csr(-np.ones(len(pattern))), 1) + (n + 1) * sparse.eye(n)
    lower, _, order = Backend("qdldl", "qdldl").load().Solver(definite.tocsc(), upper=True).factors()
    lower.data[:] = 1  # its far entries underflow
    ranks = np.argsort(order)
    return order, sparse.csr_matrix(lower + sparse.eye(n))[ranks][:, ranks]


class Roots:
    """Factorises each connected block of P. Blocks of one size go together."""

    def __init__(self, pattern: Pattern) -> None:
        labels = connected_components(pattern.csr(np.ones(len(pattern))), directed=False)[1]
        order, fill = _symbolic_cholesky(pattern)
        used = order[np.isin(order, pattern.rows)]
        used = used[np.argsort(labels[used], kind="stable")]
        sizes = np.bincount(labels)[labels[used]]
        places = pattern.csr(1.0 + np.arange(len(pattern)))
        self.groups = []
        rows = [np.zeros(0, int)]
        columns = [np.zeros(0, int)]
        for size in np.unique(sizes):
            blocks = used[sizes == size].reshape(-1, size)
            source, kept = (np.stack([whole[at][:, at].toarray() for at in blocks]) for whole in (places, fill))
            block, row, column = np.nonzero(kept)
            self.groups.append((torch.from_numpy(source).long(), torch.from_numpy(np.flatnonzero(kept))))
            rows.append(blocks[block, column])
            columns.append(blocks[block, row])
        self.pattern, places = Pattern.covering(np.concatenate(rows), np.concatenate(columns), pattern.shape)
        self.order = torch.from_numpy(np.argsort(places))

    def __call__(self, P: Tensor) -> Tensor:
        """R's values (B, entries) from P's. They have no gradient, since a singular P's would be unbounded."""
        padded = torch.nn.functional.pad(P.detach(), (1, 0))
        found = [P.detach()[:, :0]]
        common = _COMMON_RIDGE * padded.abs().amax(1)[:, None, None] + 1e-300
        for source, kept in self.groups:
            blocks = padded[:, source]
            blocks.diagonal(dim1=2, dim2=3).mul_(1 + _OWN_RIDGE).add_(common)
            found.append(torch.linalg.cholesky(blocks).flatten(1)[:, kept])
        return torch.cat(found, 1)[:, self.order]
