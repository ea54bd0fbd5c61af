"""What an oracle says about a batch."""

from dataclasses import dataclass

import numpy as np

from ...problems.standard import Program

# A gradient under this share of its natural size counts as zero, as it is at a vertex.
GRADIENT_FLOOR = 1e-3


@dataclass(frozen=True)
class Reference:
    """Each array has the batch as its first axis."""

    weights: np.ndarray  # the solution
    gradients: dict[str, np.ndarray]  # of sum(cotangent * weights), by input; NaN where there is none
    floors: dict[str, np.ndarray]  # the norm under which each counts as zero
    residual: np.ndarray  # the worse of the solution's and the sensitivity's
    margin: np.ndarray  # of strict complementarity: the smallest max(slack, multiplier)
    unique: np.ndarray  # whether there is only one minimiser
    facts: dict[str, float | str]  # about the batch, for its records
    program: Program | None = None  # what judges a solution that is not unique


def norms(batch: np.ndarray) -> np.ndarray:
    return np.linalg.norm(batch.reshape(len(batch), -1), axis=1)
