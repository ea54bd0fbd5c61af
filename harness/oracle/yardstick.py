"""The units in which errors are judged. One rule gives them, whatever cones a problem has.

Each variable's unit is that of `scales.at_solution`, with a cone that binds counted as one row. But an entry of a
user's variable is no smaller than its largest neighbour makes it, since it may be near zero only by chance.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...problems.standard import Matrix, Outputs
from .product import Product
from .qp import Qp, largest_in_group
from .scales import Scales, at_solution, balance, beyond_noise, unconnected_blocks

_LEAST_SHARE = 1e-5  # of a variable's largest entry


def _natural_sizes(qp: Qp, active: np.ndarray) -> np.ndarray:
    """Sizes at which the variables weigh alike. Where nothing curves, the costs set them."""
    C: Matrix = qp.C[active]
    n = len(qp.q)
    blocks = unconnected_blocks(qp.P, C)[:n]
    is_linear = largest_in_group(blocks, qp.P.diagonal()) == 0
    return balance(qp.P, sparse.vstack([C, sparse.csr_matrix(qp.q * is_linear)], "csr"))[:n]


def _sizes_by_neighbours(
    qp: Qp, sizes: np.ndarray, x_units: np.ndarray, active: np.ndarray, outputs: Outputs
) -> np.ndarray:
    """For each entry, the largest of its variable: as the user wrote them or in natural sizes, whichever is less.

    So an entry that is small only because it is in other units keeps its own size, down to a least share.
    """
    has_neighbours = np.bincount(outputs.groups)[outputs.groups] > 1
    is_primal = (outputs.sources < len(sizes)) & (outputs.factors != 0) & has_neighbours
    sources = outputs.sources[is_primal]
    groups = outputs.groups[is_primal]
    natural = _natural_sizes(qp, active)[sources]
    as_written = largest_in_group(groups, (sizes * x_units)[sources]) / x_units[sources]
    balanced = largest_in_group(groups, sizes[sources] / natural) * natural
    found = np.zeros(len(sizes))
    np.maximum.at(found, sources, np.clip(balanced, _LEAST_SHARE * as_written, as_written))
    return found


def judging_scales(
    qp: Qp,
    cones: Product,
    x: np.ndarray,
    active: np.ndarray,
    noise: np.ndarray,
    outputs: Outputs | None,
    x_units: np.ndarray,
) -> Scales:
    """The QP and x are in `x_units`, and so is the result. Those also serve a variable that has no size at all."""
    merged = replace(qp, C=cones.merged(qp.C), d=cones.lengths(qp.d))
    binds = cones.lengths(1.0 * active) > 0
    sizes = np.abs(x)
    is_sized = False
    if outputs is not None:
        by_neighbours = _sizes_by_neighbours(merged, beyond_noise(x, noise), x_units, binds, outputs)
        sizes = np.maximum(sizes, by_neighbours)
        is_sized = by_neighbours > 0
        noise = np.where(is_sized, 0.0, noise)
    ones = np.ones(len(x))
    scales = at_solution(merged, sizes, binds, noise, Scales(ones, ones, ones, ones), is_sized)
    return scales.of_rows(cones.labels)


def output_units(scales: Scales, point: np.ndarray, outputs: Outputs) -> np.ndarray:
    """Of each output's source in (x, y). The entries of a dual variable share the unit of the largest."""
    units = np.append(scales.x, scales.y)[outputs.sources]
    is_dual = outputs.sources >= len(scales.x)
    largest_entries = largest_in_group(outputs.groups, np.abs(point[outputs.sources]))
    return np.where(is_dual, np.maximum(units, largest_entries), units)
