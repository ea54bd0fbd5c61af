"""What rounding has done to an instance: the error of float32 inputs, and tiny entries where zeros were meant."""

import numpy as np
import torch

from ...problems.family import Family
from ...problems.precision import SINGLE, precision_of
from ...problems.standard import Instance, Structure
from .qp import Qp, largest, largest_term

Arrays = dict[str, np.ndarray]
TINY = 1e-7
"""Of the largest entry beside it."""


def _shaken(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return SINGLE * rng.standard_normal(values.shape) * values


def float32_error(family: Family, inputs: Arrays, instance: Instance) -> Instance | None:
    """A sample of what rounding to float32 has changed in standard form, or None if nothing went through float32."""
    rng = np.random.default_rng(3)
    is_single = {name: value.dtype == np.float32 or precision_of(value) == SINGLE for name, value in inputs.items()}
    of_parts = [_shaken(part, rng) * (precision_of(part) == SINGLE) for part in instance]
    if not any(is_single.values()):
        return Instance(*of_parts) if any(part.any() for part in of_parts) else None
    values = {name: inputs[name].astype(float) for name in family.feeds}
    moved = (torch.from_numpy(value + _shaken(value, rng) * is_single[name]) for name, value in values.items())
    (other,) = family.program(*moved).instances()
    changes = (after - before for after, before in zip(other, instance, strict=True))
    return Instance(*(change if change.any() else own for change, own in zip(changes, of_parts, strict=True)))


def tiny_entries(structure: Structure, instance: Instance, share: float = TINY) -> Instance:
    """Those that may be only rounding, with zeros for the rest. P's diagonal and the cones hold none.

    Each is held against the largest coefficient of its equation; an entry of a vector against 1 as well.
    """
    P, q, G, h, A, b = instance

    def tiny(values: np.ndarray, beside: np.ndarray) -> np.ndarray:
        return values * (np.abs(values) < share * beside)

    curvatures = structure.P.csr(P).diagonal()
    is_linear = np.arange(len(h)) < structure.linear_rows
    of_G = largest_term(structure.G.csr(G), np.ones(len(q))) * is_linear
    of_A = largest_term(structure.A.csr(A), np.ones(len(q)))
    return Instance(
        P=tiny(P, np.sqrt(np.abs(curvatures[structure.P.rows] * curvatures[structure.P.columns]))),
        q=tiny(q, np.where(curvatures > 0, curvatures, max(largest(q), largest(P))).clip(max=1)),
        G=tiny(G, of_G[structure.G.rows]),
        h=tiny(h, of_G.clip(max=1)),
        A=tiny(A, of_A[structure.A.rows]),
        b=tiny(b, of_A.clip(max=1)),
    )


def unfelt(structure: Structure, tiny: Instance, qp: Qp, x: np.ndarray, y: np.ndarray) -> Instance:
    """Those of the tiny entries that add next to nothing to the Lagrangian at a solution. Others are in small units."""
    energy = max(largest(x * qp.q), largest(x * (qp.P @ x)))
    of_A, of_G = np.split(y, [qp.equalities])
    factors = Instance(
        P=x[structure.P.rows] * x[structure.P.columns],
        q=x,
        G=of_G[structure.G.rows] * x[structure.G.columns],
        h=of_G,
        A=of_A[structure.A.rows] * x[structure.A.columns],
        b=of_A,
    )
    return Instance(
        *(part * (np.abs(part * factor) <= TINY * energy) for part, factor in zip(tiny, factors, strict=True))
    )
