"""The units of a problem, taken from the problem itself.

Every scale here changes exactly as its quantity does when the objective, a row or a variable is rescaled. So
whatever is measured in these units, in the oracle or in the judge, does not depend on how the problem was written.
The one exception is a coefficient that is tiny as written, which nothing else can tell from a change of units.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from ...problems.standard import Matrix, Outputs
from .product import Product
from .qp import Qp, largest, largest_in_group, largest_term

# A variable that is coupled to larger ones inherits their rounding, so its unit is at least this share of theirs.
_LEAST_SHARE = 1e-4
_TINY = 1e-4  # of the largest coefficient in its row
# A unit that is truly inherited stays under both of these. The second serves while the noise is itself far off.
_MOST_OVER_NOISE = 1e14
_MOST_OVER_FELT = 1e5
_MOST_OVER_FELT_IN_FLOAT32 = 30.0  # in larger units its rows would seem dependent, and the noise would stay
_DIGITS = 1e7  # a value under this many times its rounding error is what a cancellation left, and sets no unit
_LOST = 1e-13  # nor does one under this share of the terms beside it
_FREE = 1e-6  # of its unit: a variable that a null vector moves by more differs from one minimiser to another
_FREE_NOISE = 1e-14  # of the solution's size
_AT_THE_ORIGIN = 1e-10  # a row nearer than this share of where the objective alone would push x passes through it
_LINEAR_PUSH = 1e4  # how far past its nearest row a linear objective may push x
_MOST_SPREADINGS = 20
_LEAST_SHARE_OF_VARIABLE = 1e-5  # of the largest entry of a user's variable


class Scales(NamedTuple):
    x: np.ndarray
    slope: np.ndarray  # of each variable's stationarity condition
    row: np.ndarray  # of each row's value
    y: np.ndarray  # of each row's multiplier

    def of_rows(self, kept: np.ndarray) -> "Scales":
        return self._replace(row=self.row[kept], y=self.y[kept])


def over(size: np.ndarray | float, term: np.ndarray) -> np.ndarray:
    """size / term, or infinity where either is zero and so sets no limit."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((size > 0) & (term > 0), size / term, np.inf)


def reach(columns: Matrix, sizes: np.ndarray) -> np.ndarray:
    """For each unknown, the least value at which one of its terms equals the size of that term's equation."""
    return over(1.0, largest_term(columns, 1 / over(sizes, np.ones(len(sizes)))))


def unconnected_blocks(P: Matrix, C: Matrix) -> np.ndarray:
    """A label for each variable and then each row. Those with different labels share no equation."""
    return connected_components(sparse.bmat([[P, None], [C, sparse.csr_matrix((C.shape[0],) * 2)]]), directed=False)[1]


def completed(qp: Qp, x: np.ndarray, slope: np.ndarray) -> Scales:
    row = largest_term(qp.C, x)
    row = np.where(row > 0, row, row.max(initial=0.0) or 1.0)  # a row without entries has no size of its own
    y = reach(qp.C, slope)
    return Scales(x, slope, row, np.where(y < np.inf, y, 1.0))


def _curtis_reid(P: Matrix, whole: Matrix) -> np.ndarray:
    """The factors that bring the logarithms of the entries nearest to zero, without those off P's diagonal."""
    size = whole.shape[0]
    off_diagonal = abs(P) - sparse.diags(abs(P.diagonal()))
    fitted = sparse.coo_matrix(whole - sparse.block_diag([off_diagonal, 0 * sparse.eye(size - P.shape[0])]))
    fitted.eliminate_zeros()
    counts = np.maximum(np.bincount(fitted.row, minlength=size), 1.0)
    normal = sparse.csr_matrix((np.ones(fitted.nnz), (fitted.row, fitted.col)), (size, size)) + sparse.diags(counts)
    right = -np.bincount(fitted.row, np.log(fitted.data), size)
    return np.exp(cg(normal, right, rtol=1e-7, maxiter=2000, M=sparse.diags(1 / counts))[0])


def equilibrate(P: Matrix, C: Matrix, as_written: bool = False) -> np.ndarray:
    """Factors for the variables and then the rows that bring the largest entry of each to one.

    Ruiz's iteration depends on where it starts, so it starts from Curtis and Reid's scaling, which is unique.
    A few tiny entries can drag that far off, and then it is better to start from the data `as_written`.
    """
    whole = abs(sparse.bmat([[P, C.T], [C, sparse.csr_matrix((C.shape[0],) * 2)]], "csr"))
    factors = np.ones(whole.shape[0]) if as_written else _curtis_reid(P, whole)
    for _ in range(12):
        sizes = largest_term(whole, factors) * factors
        factors /= np.sqrt(np.where(sizes > 0, sizes, 1.0))
    return factors


def before_solving(qp: Qp, timid: bool = False, as_written: bool = False) -> Scales:
    """From the matrices' equilibration, and a guess at how far from the origin the solution lies.

    The guess is the farthest row that the objective could push it to. Rows that pass very near the origin
    are often rounding left in a file, and only a `timid` guess counts them.
    """
    n = len(qp.q)
    factors = equilibrate(qp.P, qp.C, as_written)
    labels = unconnected_blocks(qp.P, qp.C)
    units = factors[:n]
    distance = qp.d * factors[n:]

    def most(of_variables: np.ndarray | float, of_rows: np.ndarray | float) -> np.ndarray:
        values = np.append(of_variables * np.ones(n), of_rows * np.ones(len(distance)))
        return largest_in_group(labels, values)

    curvature = most(largest_term(qp.P, units) * units, 0)
    slope = most(np.abs(qp.q) * units, 0)
    if not timid:
        is_rounding = (curvature[n:] > 0) & (np.abs(distance) * curvature[n:] < _AT_THE_ORIGIN * slope[n:])
        distance = np.where(is_rounding, 0.0, distance)
    forced = most(0, np.where(qp.is_inequality, -distance, np.abs(distance)))  # rows that exclude the origin
    nearest = over(1.0, most(0, 1 / over(distance, np.ones(len(distance)))))
    push = np.where(curvature > 0, slope / curvature, _LINEAR_PUSH * np.where(forced > 0, forced, nearest))
    reached = most(0, np.where(distance <= push[n:], distance, 0.0))
    size = np.maximum(forced, np.where((curvature > 0) & (reached == 0), push, reached))
    size = np.where(size > 0, size, np.where(nearest < np.inf, nearest, 1.0))[:n]
    slope = np.maximum(curvature[:n] * size, slope[:n])
    return completed(qp, units * size, np.where(slope > 0, slope, 1.0) / units)


def grown(qp: Qp, scales: Scales, x: np.ndarray) -> Scales:
    """Units that reach as far as x went in each block, or as far as the first distant row that it crossed there."""
    n = len(x)
    labels = unconnected_blocks(qp.P, qp.C)
    values = qp.C @ x
    overshoot = np.where(qp.is_inequality & (qp.d > 1e3 * scales.row), values / qp.d, 0.0)
    overshoot = largest_in_group(labels, np.append(np.ones(n), overshoot))[:n]
    units = scales.x * np.maximum(largest_in_group(labels[:n], np.abs(x) / scales.x) / overshoot, 1.0)
    return completed(qp, units, np.maximum(scales.slope, largest_term(qp.P, units)))


def _beside_others(C: Matrix, x: np.ndarray, least_share: float = 0.0) -> np.ndarray:
    """For each variable, the largest value at which it would only match the other terms of one of its rows.

    A row counts only if the variable's coefficient is at least this share of its largest.
    """
    entries = sparse.coo_matrix(C)
    counts = np.abs(entries.data) >= least_share * largest_term(C, np.ones(len(x)))[entries.row]
    inverse = sparse.csr_matrix((counts / entries.data, (entries.col, entries.row)), C.shape[::-1])
    return largest_term(inverse, largest_term(C, x))


def _inherited(qp: Qp, C: Matrix, x: np.ndarray, noise: np.ndarray | float, felt: np.ndarray) -> np.ndarray:
    """The least unit of a variable that inherits the rounding of larger ones, through P or the active rows C.

    A tiny coefficient, such as cos(pi / 2), may couple it only in name, and would give it a unit that drowns its
    other rows. So such a coefficient counts only as far as the variable's noise bears it out.
    """
    by_any = _LEAST_SHARE * np.maximum(_beside_others(C, x), _beside_others(qp.P, x))
    by_large = _LEAST_SHARE * np.maximum(_beside_others(C, x, _TINY), _beside_others(qp.P, x, _TINY))
    most_over_felt = _MOST_OVER_FELT_IN_FLOAT32 if qp.has_rounded_matrices else _MOST_OVER_FELT
    borne_out = np.minimum(_MOST_OVER_NOISE * noise, most_over_felt * felt)
    return np.maximum(by_large, np.minimum(by_any, borne_out))


def beyond_noise(x: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """The magnitudes, with zero for those that set no unit."""
    return np.where(np.abs(x) > _DIGITS * noise, np.abs(x), 0.0)


def are_free(null_vector: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.abs(null_vector) > _FREE * units


def noise_of_free(is_free: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A solve drifts along the minimisers, which no residual shows. The drift must not pass for a variable's size.

    x is in its units, and so is the result.
    """
    return np.where(is_free, _FREE_NOISE * min(largest(x), 1.0), 0.0)


def _within_limits(C: Matrix, d: np.ndarray, x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """An active row whose terms are all noise has the size of its limit, if one of its variables would feel that."""
    smallest_terms = over(1.0, largest_term(C.power(-1.0), 1 / units))
    is_sized_by_limit = (largest_term(C, x) == 0) & (np.abs(d) > smallest_terms)
    return np.minimum(units, reach(sparse.csr_matrix(C.T), np.abs(d) * is_sized_by_limit))


def at_solution(
    qp: Qp,
    x: np.ndarray,
    active: np.ndarray,
    noise: np.ndarray | float,
    otherwise: Scales,
    is_sized: np.ndarray | bool = False,
) -> Scales:
    """A variable's unit is the least change in it that would double one of its equations' terms, or the objective's.

    Only the active rows count, so a bound that does not bind changes nothing. `otherwise` serves a variable that
    has no size of its own at all. One that `is_sized` is known to be no smaller by chance, and inherits no rounding.
    """
    least = np.abs(x)
    C = qp.C[active]
    curvature = qp.P.diagonal()

    def ceiling_of(x: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
        slope = np.maximum(np.abs(qp.q), largest_term(qp.P, x))
        own = largest_in_group(labels, x * slope)  # the largest term of its block's objective
        energy = np.where(own > 0, own, own.max())
        return np.minimum(np.sqrt(over(energy, curvature)), over(energy, slope)), slope, own, energy

    lost = _LOST * np.minimum(ceiling_of(least, np.zeros(len(x), int))[0], _beside_others(qp.C, least, _TINY))
    x = np.where(least > lost, beyond_noise(least, noise), 0.0)
    ceiling, slope, own, energy = ceiling_of(x, unconnected_blocks(qp.P, C)[: len(x)])
    local = np.minimum(reach(qp.P, slope), reach(sparse.csr_matrix(C.T), largest_term(C, x)))
    felt = np.maximum(x, np.minimum(local, ceiling))
    inherited = np.where(is_sized, 0.0, np.minimum(_LEAST_SHARE * ceiling, _inherited(qp, C, x, noise, felt)))
    units = _within_limits(C, qp.d[active], x, np.maximum(felt, inherited))
    # A linear variable that rests at zero has only the other rows to go by.
    by_rows = reach(qp.columns, np.maximum(np.abs(qp.d) * ~active, largest_term(qp.C, x)))
    units = np.where((own == 0) & (curvature == 0), np.maximum(x, np.minimum(units, by_rows)), units)
    for _ in range(_MOST_SPREADINGS):  # a variable with no unit yet takes one from those in its rows
        if not (units == np.inf).any():
            break
        known = np.where(units < np.inf, units, 0.0)
        units = np.where(known > 0, known, reach(qp.columns, largest_term(qp.C, known)))
    units = np.maximum(least, np.where(units < np.inf, units, otherwise.x))
    slope = np.maximum(slope, largest_term(qp.P, units))
    unset = np.where(energy > 0, energy / units, otherwise.slope)
    return completed(qp, units, np.where(slope > 0, np.maximum(slope, _LEAST_SHARE**2 * own / units), unset))


def _natural_sizes(qp: Qp, active: np.ndarray) -> np.ndarray:
    """Sizes at which the variables weigh alike. Where nothing curves, the costs set them."""
    C: Matrix = qp.C[active]
    n = len(qp.q)
    blocks = unconnected_blocks(qp.P, C)[:n]
    is_linear = largest_in_group(blocks, qp.P.diagonal()) == 0
    return equilibrate(qp.P, sparse.vstack([C, sparse.csr_matrix(qp.q * is_linear)], "csr"))[:n]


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
    equilibrated = largest_in_group(groups, sizes[sources] / natural) * natural
    found = np.zeros(len(sizes))
    np.maximum.at(found, sources, np.clip(equilibrated, _LEAST_SHARE_OF_VARIABLE * as_written, as_written))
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
    """Those of `at_solution`, with a cone that binds counted as one row. Errors are judged in them.

    An entry of a user's variable is no smaller than its largest neighbour makes it, since it may be near zero only by
    chance. The QP and x are in `x_units`, and so is the result. Those also serve a variable that has no size at all.
    """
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
