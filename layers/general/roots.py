"""A sparse triangular R with R'R = P, for solvers that take a norm in place of a quadratic objective."""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ...problems.standard import Pattern

_RIDGE = 1e-12  # over P's largest entry; it lets a singular P be factorised


class Roots:
    """Factorises each connected block of P, differentiably. Blocks of one size go together."""

    def __init__(self, pattern: Pattern) -> None:
        labels = connected_components(pattern.csr(np.ones(len(pattern))), directed=False)[1]
        used = np.unique(pattern.rows)
        used = used[np.argsort(labels[used], kind="stable")]
        sizes, places = np.bincount(labels)[labels[used]], pattern.csr(1.0 + np.arange(len(pattern)))
        self.groups, rows, columns = [], [np.zeros(0, int)], [np.zeros(0, int)]
        for size in np.unique(sizes):
            blocks = used[sizes == size].reshape(-1, size)
            source = np.stack([places[block][:, block].toarray() for block in blocks]).astype(np.int64)
            # The factor lies within the envelope: from each row's first entry to the diagonal.
            envelope = np.tril(np.maximum.accumulate(source > 0, axis=2))
            block, row, column = np.nonzero(envelope)
            self.groups.append((torch.from_numpy(source), torch.from_numpy(np.flatnonzero(envelope))))
            rows.append(blocks[block, column])
            columns.append(blocks[block, row])
        self.pattern, places = Pattern.covering(np.concatenate(rows), np.concatenate(columns), pattern.shape)
        self.order = torch.from_numpy(np.argsort(places))

    def __call__(self, P: Tensor) -> Tensor:
        """R's values (B, entries) from P's."""
        padded, found = torch.nn.functional.pad(P, (1, 0)), [P[:, :0]]
        ridge = _RIDGE * padded.detach().abs().amax(1)[:, None, None, None] + 1e-300
        for source, envelope in self.groups:
            blocks = padded[:, source] + ridge * torch.eye(source.shape[-1], dtype=P.dtype)
            found.append(torch.linalg.cholesky(blocks).flatten(1)[:, envelope])
        return torch.cat(found, 1)[:, self.order]
