"""Problems with variables at rest, whose zeros are replaced by rounding such as cos(pi / 2). No verdict may change."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...problems.cones import SECOND_ORDER, Cone
from ...problems.qp.stored import StoredQP
from ...problems.standard import Instance, Pattern, Structure
from ..oracle import Reference, family_reference
from .known_answer import misjudgements
from .metamorphic import known_qp

_DECADES = (-20, -8)  # of the rounding
_LEAST_CURVATURE = 0.01  # rounding would truly move a lighter variable
_LAYERS_ERROR = 1e-6  # in the units that there are without the rounding


class _Parts(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray


def _beside(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(linalg.block_diag(first, second))


def _with_variables_at_rest(rng: np.random.Generator) -> tuple[_Parts, np.ndarray, int]:
    """A known QP, and beside it a chain of states and controls that stay at zero. Also the solution, and its steps."""
    known = known_qp(rng)
    while known.P.any() and known.P.diagonal().min() < _LEAST_CURVATURE:
        known = known_qp(rng)
    steps = int(rng.integers(1, 4))
    chain = np.hstack([np.eye(steps) - np.eye(steps, k=-1), -np.diag(rng.uniform(0.1, 1, steps))])
    has_cost = rng.permutation([[1, 1], [1, 1], [0, 1], [1, 0]])[0]
    weights = np.repeat(has_cost, steps) * rng.uniform(0.1, 1, 2 * steps)
    bounds = np.vstack([np.eye(2 * steps), -np.eye(2 * steps)])[rng.random(4 * steps) < 0.5]
    split = known.equalities
    parts = _Parts(
        P=_beside(known.P, np.diag(weights)),
        q=np.pad(known.q, (0, 2 * steps)),
        G=_beside(known.C[split:], bounds),
        h=np.append(known.d[split:], np.ones(len(bounds))),
        A=_beside(known.C[:split], chain),
        b=np.pad(known.d[:split], (0, steps)),
    )
    return parts, np.pad(known.x, (0, 2 * steps)), steps


def _rounding(parts: _Parts, steps: int, rng: np.random.Generator) -> _Parts:
    """In some zeros of the rows and the costs of the chain."""
    size = 10 ** rng.uniform(*_DECADES)
    found = _Parts(*(np.zeros_like(part) for part in parts))
    for own, given in ((found.A[-steps:], parts.A[-steps:]), (found.b[-steps:], 0), (found.q[-2 * steps :], 0)):
        own += size * rng.uniform(-1, 1, own.shape) * (given == 0) * (rng.random(own.shape) < 0.4)
    return found


def _family(parts: _Parts, pattern_of: _Parts, radius: float | None) -> StoredQP:
    """With a radius, x also lies in that ball."""
    n = len(parts.q)
    ball = -np.eye(n + 1, n, k=-1)[: 0 if radius is None else None]
    limits = np.eye(1, len(ball))[0] * (radius or 0)
    patterns = []
    values = []
    for own, wider in (
        (parts.P, pattern_of.P),
        (np.vstack([parts.G, ball]), np.vstack([pattern_of.G, ball])),
        (parts.A, pattern_of.A),
    ):
        pattern, _ = Pattern.of(sparse.csr_matrix(wider))
        patterns.append(pattern)
        values.append(own[pattern.rows, pattern.columns])
    P, G, A = values
    blocks = () if radius is None else (Cone(SECOND_ORDER, n + 1),)
    return StoredQP(
        Structure(*patterns, blocks=blocks), Instance(P, parts.q, G, np.append(parts.h, limits), A, parts.b)
    )


def _reference(family: StoredQP, cotangent: np.ndarray, balanced: bool) -> Reference:
    return family_reference(family, family.batch(1), cotangent, balanced)


def wrong_verdicts(seed: int) -> Iterator[str]:
    """The verdicts on one such problem that are wrong. Raises OracleError if there is no reference."""
    rng = np.random.default_rng([seed, 2])
    exact, x, steps = _with_variables_at_rest(rng)
    rounded = _Parts(*map(np.add, exact, _rounding(exact, steps, rng)))
    radius = 2 * float(np.linalg.norm(x)) if rng.random() < 0.3 else None
    reference = _reference(_family(rounded, rounded, radius), rng.standard_normal((1, len(x))), balanced=True)
    without = _reference(_family(exact, rounded, radius), reference.cotangent, balanced=False)
    if reference.facts["no_gradient"] != without.facts["no_gradient"]:
        yield f"it says {reference.facts['no_gradient']!r}, and {without.facts['no_gradient']!r} without the rounding"
        return
    found = x + _LAYERS_ERROR * without.units["weight"][0] * rng.standard_normal(len(x))
    gradients = {name: np.nan_to_num(gradient) for name, gradient in without.gradients.items()}
    yield from misjudgements(reference, found[None], gradients, np.flatnonzero(x), ["b"])
