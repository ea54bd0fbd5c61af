"""What the layers that take a QP as dense matrices share."""

import numpy as np
import torch
from torch import Tensor

from ...problems import ProblemSpec
from ..errors import LayerUnavailableError
from ..general.form import Form


def require_qp(peer: str, spec: ProblemSpec) -> None:
    if not spec.is_quadratic:
        raise LayerUnavailableError(f"{peer} solves only QPs, so it needs turnover='quadratic'")


def entry_positions(form: Form) -> Tensor:
    """The row and column of each value of P: (2, entries)."""
    columns = np.repeat(np.arange(form.n_weights), np.diff(form.pattern.indptr))
    return torch.from_numpy(np.stack([form.pattern.indices, columns])).long()


def dense_hessian(form: Form, values: Tensor) -> Tensor:
    """P as (B, HN, HN)."""
    rows, columns = entry_positions(form)
    hessian = values.new_zeros(len(values), form.n_weights, form.n_weights)
    hessian[:, rows, columns] = values
    return hessian
