"""A QP that is given as its six dense parts, as to qpth's QPFunction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import Checked, Outline, Problem
from ..standard import PARTS, Pattern, Program, Structure
from ..tensors import on_host_in_float64, output_type, require_finite, require_one_batch_size, require_tensor


def _is_absent(part: object) -> bool:
    return part is None or (isinstance(part, Tensor) and part.numel() == 0)


def _pair(names: tuple[str, str], matrix: object, vector: object, q: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix and its vector, each with a batch axis. An absent constraint gets no rows."""
    matrix_name, vector_name = names
    n = q.shape[-1]
    absent = [name for name, part in zip(names, (matrix, vector), strict=True) if _is_absent(part)]
    if len(absent) == 2 and matrix_name != "P":
        return q.new_empty(1, 0, n), q.new_empty(1, 0)
    if absent and q.shape[0]:
        raise ValueError(f"{absent[0]} is missing or empty, but {matrix_name} and {vector_name} go together")
    rows = require_tensor(matrix_name, matrix, q)
    limits = require_tensor(vector_name, vector, q)
    if limits.dim() not in (1, 2):
        raise ValueError(f"{vector_name} must be a vector or a batch of vectors, got shape {tuple(limits.shape)}")
    shape = (limits.shape[-1], n)
    if rows.dim() > 3 or rows.shape[-2:] != shape:
        suited = " and ".join(dict.fromkeys((vector_name, "q")))
        raise ValueError(
            f"{matrix_name} must have shape {shape}, or that after a batch axis, to suit {suited}; "
            f"got {tuple(rows.shape)}"
        )
    dense = rows if rows.layout == torch.strided else rows.to_dense()
    return dense.reshape(-1, *shape), limits.reshape(-1, shape[0])


def with_batch_axes(P: object, q: object, G: object, h: object, A: object, b: object) -> dict[str, Tensor]:
    """The parts by name, each with a batch axis of one or of all the members. No value is read."""
    q = require_tensor("q", q)
    if q.dim() not in (1, 2) or q.shape[-1] == 0:
        raise ValueError(f"q must have shape (n,) or (B, n), got {tuple(q.shape)}")
    values = (*_pair(("P", "q"), P, q, q), *_pair(("G", "h"), G, h, q), *_pair(("A", "b"), A, b, q))
    parts = dict(zip(PARTS, values, strict=True))
    require_one_batch_size({name: part.shape[0] for name, part in parts.items() if part.shape[0] != 1})
    return parts


def _members(*parts: Tensor) -> int:
    return next((part.shape[0] for part in parts if part.shape[0] != 1), 1)


def blank_solution(*parts: Tensor) -> Tensor:
    P, q = parts[:2]
    return q.new_empty((_members(*parts), q.shape[1]), dtype=output_type(P, q))


@dataclass(frozen=True)
class DenseQP(Problem[list[Tensor]]):
    """Its inputs come from `with_batch_axes`, which must read them first to tell its sizes."""

    structure: Structure

    @classmethod
    def of(cls, variables: int, inequalities: int, equalities: int) -> "DenseQP":
        P, G, A = (Pattern.full(height, variables) for height in (variables, inequalities, equalities))
        return cls(Structure(P, G, A))

    @property
    def outline(self) -> Outline:
        return Outline.of(self.structure)

    def check(self, on_host: bool, /, *inputs: Tensor, **options: object) -> Checked[list[Tensor]]:
        for name, part in zip(PARTS, inputs, strict=True):
            require_finite(name, part.detach())
        P, q = inputs[:2]
        members = _members(*inputs)
        values = [on_host_in_float64(part, on_host).flatten(1) for part in inputs]
        return Checked(values, members, (members,), output_type(P, q), q.device)

    def blank_outputs(self, *inputs: Tensor, **options: object) -> list[Tensor]:
        return [blank_solution(*inputs)]

    def program(self, checked: Checked[list[Tensor]]) -> Program:
        P, *others = checked.values
        parts = (self.structure.P.symmetric_part(P), *others)
        return Program(self.structure, *(part.expand(checked.members, -1) for part in parts))
