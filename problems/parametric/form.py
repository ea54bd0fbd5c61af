"""A parametric problem as plain data: sparse matrices take its parameters to standard form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..standard import PARTS, Matrix, Outputs, Pattern, Program, Structure, repeated

Shape = tuple[int, ...]


class Parameter(NamedTuple):
    name: str
    shape: Shape
    symmetric: bool = False
    logged: bool = False  # whether its logarithm enters standard form, as in a geometric program


class _Block(NamedTuple):
    """Some columns of the maps."""

    parameter: int
    logged: bool
    columns: slice


class _Affine:
    """A sparse affine map of each row of a batch. Most of its outputs have one term, which needs no sum."""

    def __init__(self, matrix: Matrix) -> None:
        linear = sparse.csr_matrix(matrix[:, :-1])
        filled = np.diff(linear.indptr) > 0
        rows = linear.tocoo().row
        first = linear.indptr[:-1][filled]
        columns = np.zeros(len(filled), np.int64)
        factors = np.zeros(len(filled))
        columns[filled] = linear.indices[first]
        factors[filled] = linear.data[first]
        others = [np.delete(part, first) for part in (rows.astype(int), linear.indices.astype(int), linear.data)]
        self.is_identity = linear.shape[1] == matrix.shape[0] and not (matrix != sparse.eye(*matrix.shape)).nnz  # pyright: ignore[reportOptionalSubscript]
        self.arrays = [torch.from_numpy(part) for part in (matrix[:, -1].toarray()[:, 0], columns, factors, *others)]

    def __call__(self, batch: Tensor) -> Tensor:
        if self.is_identity:  # a copy lets the caller reuse its buffer before the backward pass
            return batch.clone() if batch.stride(0) else batch
        constant, columns, factors, *others = (part.to(batch.device) for part in self.arrays)
        values = torch.addcmul(constant, batch.index_select(1, columns), factors)
        rows, columns, factors = others
        return values.index_add(1, rows, batch.index_select(1, columns) * factors) if len(rows) else values


@dataclass(frozen=True, eq=False)
class Form:
    parameters: tuple[Parameter, ...]
    structure: Structure
    maps: dict[str, Matrix]
    """For each part of standard form, the matrix that gives its values from the flattened parameters and then a 1.

    If a geometric program has a parameter both as a factor and as an exponent, the parameters come twice: the second
    time, none is logged.
    """
    outputs: Outputs
    shapes: tuple[Shape, ...]
    """Of the variables that are returned."""

    @classmethod
    def of(
        cls,
        parameters: Sequence[Parameter],
        patterns: Sequence[Pattern],
        maps: dict[str, Matrix],
        blocks: tuple,
        outputs: Outputs,
        shapes: Sequence[Shape],
    ) -> "Form":
        """`patterns` are those of P, G and A."""
        P, G, A = patterns
        varying = tuple(part for part in PARTS if maps[part][:, :-1].count_nonzero())
        return cls(tuple(parameters), Structure(P, G, A, varying, blocks=blocks), maps, outputs, tuple(shapes))

    def __reduce__(self) -> tuple[Any, ...]:
        return Form, (self.parameters, self.structure, self.maps, self.outputs, self.shapes)

    @cached_property
    def _blocks(self) -> list[_Block]:
        blocks = []
        first = 0
        for may_be_logged in (True, False):
            for index, parameter in enumerate(self.parameters):
                columns = slice(first, first + math.prod(parameter.shape))
                blocks.append(_Block(index, parameter.logged and may_be_logged, columns))
                first = columns.stop
            if first == self.maps["q"].shape[1] - 1:
                break
        return blocks

    def _read_by(self, part: str) -> list[int]:
        """The blocks that a part depends on."""
        return [index for index, block in enumerate(self._blocks) if self.maps[part][:, block.columns].count_nonzero()]

    @cached_property
    def feeds(self) -> dict[str, tuple[str, ...]]:
        read = {part: {self._blocks[index].parameter for index in self._read_by(part)} for part in PARTS}
        return {
            parameter.name: tuple(part for part in PARTS if index in read[part])
            for index, parameter in enumerate(self.parameters)
        }

    @cached_property
    def _plan(self) -> list[tuple[list[int], _Affine | np.ndarray]]:
        """For each part: the blocks that it reads, and its map from those or else its values."""
        plan = []
        for part in PARTS:
            read = self._read_by(part)
            matrix = self.maps[part]
            columns = sparse.hstack([*(matrix[:, self._blocks[index].columns] for index in read), matrix[:, -1]], "csr")
            plan.append((read, _Affine(columns) if read else columns.toarray()[:, 0]))
        return plan

    def program(self, inputs: Sequence[Tensor], members: int) -> Program:
        """Each input is in float64, and has the values of one member or of each."""
        flat = []
        for index, logged, columns in self._blocks:
            value = inputs[index].log() if logged else inputs[index]
            flat.append(value.reshape(-1, columns.stop - columns.start))
        like = flat[0].expand(members, -1) if flat else torch.empty(members, dtype=torch.float64)
        parts = []
        for read, source in self._plan:
            if isinstance(source, np.ndarray):
                parts.append(repeated(source, like))
                continue
            is_shared = all(len(flat[index]) == 1 for index in read)  # and so computed once
            height = 1 if is_shared else members
            batch = flat[read[0]] if len(read) == 1 else torch.cat([flat[at].expand(height, -1) for at in read], 1)
            parts.append(source(batch).expand(members, -1))
        return Program(self.structure, *parts)

    @cached_property
    def returns_multipliers(self) -> bool:
        return bool((self.outputs.sources >= self.structure.variables).any())

    @cached_property
    def _readers(self) -> list[tuple[Tensor, Tensor | None, bool]]:
        readers = []
        for group in range(len(self.shapes)):
            sources, factors, _, exponentiated = (part[self.outputs.groups == group] for part in self.outputs)
            scaled = None if (factors == 1).all() else torch.from_numpy(factors)
            readers.append((torch.from_numpy(sources), scaled, bool(exponentiated.any())))
        return readers

    def variables(self, solution: Tensor, batch: Shape) -> list[Tensor]:
        """From x, followed by the multipliers if it returns any."""
        found = []
        for (sources, factors, exponentiated), shape in zip(self._readers, self.shapes, strict=True):
            values = solution.index_select(1, sources.to(solution.device))
            values = values if factors is None else values * factors.to(solution.device)
            found.append((values.exp() if exponentiated else values).reshape((*batch, *shape)))
        return found


def dense_qp(variables: int, inequalities: int, equalities: int) -> Form:
    """The problem of qpth's QPFunction, under its names. Only Q's symmetric part counts."""
    n = variables
    shapes = {"Q": (n, n), "p": (n,)}
    if inequalities:
        shapes |= {"G": (inequalities, n), "h": (inequalities,)}
    if equalities:
        shapes |= {"A": (equalities, n), "b": (equalities,)}
    edges = np.cumsum([0, n * n, n, inequalities * n, inequalities, equalities * n, equalities])
    identity: Matrix = sparse.eye(edges[-1], edges[-1] + 1, format="csr")
    maps = {part: identity[start:stop] for part, start, stop in zip(PARTS, edges, edges[1:], strict=False)}
    maps["P"] = (maps["P"] + maps["P"][np.arange(n * n).reshape(n, n).T.ravel()]) / 2
    patterns = [Pattern.full(height, n) for height in (n, inequalities, equalities)]
    outputs = Outputs(np.arange(n), np.ones(n), np.zeros(n, int), np.zeros(n, bool))
    parameters = [Parameter(name, shape, symmetric=name == "Q") for name, shape in shapes.items()]
    return Form.of(parameters, patterns, maps, (), outputs, [(n,)])
