"""The Conic Benchmark Format of CBLIB. A matrix variable becomes the entries of its triangle, after the scalars."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..cones import EXPONENTIAL, POWER, SECOND_ORDER, Cone, triangle
from ..limits import require_size
from ..market.options import DataWarning
from ..standard import Matrix
from .program import ConeProgram, affine_rows, require_within, triangle_rows

_WIDTHS = {  # of the lines of each section that lists numbers
    "PSDVAR": 1,
    "PSDCON": 1,
    "INT": 1,
    "OBJACOORD": 2,
    "OBJFCOORD": 4,
    "ACOORD": 3,
    "BCOORD": 2,
    "FCOORD": 5,
    "HCOORD": 5,
    "DCOORD": 4,
}
_HALF_ROOT = math.sqrt(0.5)


@dataclass
class _Sections:
    is_maximised: bool = False
    constant: float = 0.0
    domains: dict[str, list[tuple[str, int]]] = field(default_factory=lambda: {"VAR": [], "CON": []})
    weights: dict[str, list[list[float]]] = field(default_factory=lambda: {"POW": [], "POW*": []})
    tables: dict[str, np.ndarray] = field(default_factory=dict)

    def columns(self, name: str) -> np.ndarray:
        return self.tables.get(name, np.zeros((0, _WIDTHS[name]))).T

    def count(self, name: str) -> int:
        return sum(size for _, size in self.domains[name])


def _next(lines: Iterator[list[str]], width: int) -> list[str]:
    words = next(lines, None)
    if words is None:
        raise ValueError("the file ends, so it may be cut short")
    if len(words) != width:
        raise ValueError(f"the line {' '.join(words)!r} must have {width} field(s)")
    return words


def _read_section(name: str, lines: Iterator[list[str]], sections: _Sections) -> None:
    if name == "VER":
        _next(lines, 1)
    elif name == "OBJSENSE":
        (sense,) = _next(lines, 1)
        if sense not in ("MIN", "MAX"):
            raise ValueError(f"{sense} is neither MIN nor MAX")
        sections.is_maximised = sense == "MAX"
    elif name == "OBJBCOORD":
        sections.constant = float(_next(lines, 1)[0])
    elif name in sections.domains:
        total, count = map(int, _next(lines, 2))
        sections.domains[name] = [(kind, int(size)) for kind, size in (_next(lines, 2) for _ in range(count))]
        if sections.count(name) != total or any(size < 1 for _, size in sections.domains[name]):
            raise ValueError(f"its cones' sizes must be positive, and sum to {total}")
    elif name in ("POWCONES", "POW*CONES"):
        for _ in range(int(_next(lines, 2)[0])):
            weights = [float(_next(lines, 1)[0]) for _ in range(int(_next(lines, 1)[0]))]
            sections.weights[name.removesuffix("CONES")].append(weights)
    elif name in _WIDTHS:
        rows = [_next(lines, _WIDTHS[name]) for _ in range(int(_next(lines, 1)[0]))]
        sections.tables[name] = np.array(rows, float).reshape(-1, _WIDTHS[name])
    else:
        raise ValueError("no such section is read")


def _read_sections(text: list[str]) -> _Sections:
    lines = (line.split() for line in text if line.strip() and not line.startswith("#"))
    sections = _Sections()
    seen = []
    for name, *_ in lines:
        if name == "CHANGE":
            warnings.warn("only the first instance of a CBF file is read, up to CHANGE", DataWarning, stacklevel=2)
            break
        if name in seen:
            raise ValueError(f"it has the section {name} twice")
        seen.append(name)
        try:
            _read_section(name, lines, sections)
        except ValueError as error:
            raise ValueError(f"in {name[:40]}, {error}") from None
    if not {"VER", "OBJSENSE"} <= set(seen):
        raise ValueError("it lacks the section VER or OBJSENSE")
    if sections.columns("INT").size:
        raise ValueError("it has integer variables, so its solution has no gradient")
    return sections


def _power_cone(sections: _Sections, kind: str, rows: Matrix) -> tuple[Cone, Matrix]:
    found = re.fullmatch(r"@(\d+):(POW\*?)", kind)
    if found is None or int(found[1]) >= len(sections.weights[found[2]]):
        raise ValueError(f"the cone {kind} of size {rows.shape[0]} is not read")
    weights = sections.weights[found[2]][int(found[1])]
    if len(weights) != 2 or rows.shape[0] != 3 or min(weights) <= 0:
        raise ValueError(f"the cone {kind} is not read: a power cone must have three entries and two positive weights")
    exponent = weights[0] / sum(weights)
    if found[2] == "POW*":
        rows = sparse.diags([1 / exponent, 1 / (1 - exponent), 1.0]) @ rows
    return Cone(POWER, 3, exponent), rows


def _add_domain(program: ConeProgram, sections: _Sections, kind: str, rows: Matrix) -> None:
    """Adds that these affine functions lie in a cone of CBF."""
    size = rows.shape[0]
    if kind == "L=":
        program.zeros.append(rows)
    elif kind in ("L+", "L-"):
        program.nonnegatives.append(rows if kind == "L+" else -rows)
    elif kind == "Q":
        program.cones.append((Cone(SECOND_ORDER, size), rows))
    elif kind == "QR" and size >= 2:
        turned = sparse.vstack([_HALF_ROOT * (rows[0] + rows[1]), _HALF_ROOT * (rows[0] - rows[1]), rows[2:]])
        program.cones.append((Cone(SECOND_ORDER, size), turned))
    elif kind == "EXP" and size == 3:
        program.cones.append((Cone(EXPONENTIAL), rows[::-1]))
    elif kind == "EXP*" and size == 3:
        program.cones.append((Cone(EXPONENTIAL), sparse.vstack([rows[2] - rows[1], -rows[2], rows[0]])))
    elif kind != "F":
        program.cones.append(_power_cone(sections, kind, rows))


class _Triangles:
    """Symmetric matrices, whose triangles follow each other."""

    def __init__(self, orders: np.ndarray) -> None:
        if not ((orders >= 1) & (orders == np.floor(orders))).all():
            raise ValueError("the order of a matrix must be a positive whole number")
        require_size(0, (orders * (orders + 1) / 2).sum(), 0)
        self.orders = orders.astype(np.int64)
        self.starts = np.append(0, np.cumsum(self.orders * (self.orders + 1) // 2))

    def places(self, matrices: np.ndarray, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of some entries, and the factor that a semidefinite cone puts on each."""
        matrices = require_within("a matrix", matrices, len(self.orders))
        orders = self.orders[matrices]
        rows, factors = triangle_rows(require_within("a row", i, orders), require_within("a column", j, orders))
        return self.starts[matrices] + rows, factors

    def cones(self, rows: Matrix) -> list[tuple[Cone, Matrix]]:
        pairs = zip(self.orders.tolist(), self.starts, strict=False)
        return [(Cone.semidefinite(order), rows[first : first + order * (order + 1) // 2]) for order, first in pairs]


def _scalar_rows(height: int, scalars: int, variables: _Triangles, *tables: np.ndarray) -> Matrix:
    """From the coefficients of scalars, those of matrices, and the constants. Each table starts with the rows."""
    (a_rows, a_columns, a_values), (f_rows, *f_entries, f_values), (b_rows, b_values) = tables
    n = scalars + variables.starts[-1]
    places, factors = variables.places(*f_entries)
    rows = require_within("a constraint", np.concatenate([a_rows, f_rows, b_rows]), height)
    columns = [require_within("a variable", a_columns, scalars), scalars + places, np.full(len(b_rows), n)]
    copies = np.where(factors == 1, 1.0, 2.0)  # an entry stands for its mirror image too
    values = [a_values, copies * f_values, b_values]
    return affine_rows(np.concatenate(values), rows, np.concatenate(columns), (height, n + 1))


def _matrix_rows(sections: _Sections, constraints: _Triangles, n: int) -> Matrix:
    h_matrices, h_columns, *h_entries, h_values = sections.columns("HCOORD")
    *d_entries, d_values = sections.columns("DCOORD")
    h_rows, h_factors = constraints.places(h_matrices, *h_entries)
    d_rows, d_factors = constraints.places(*d_entries)
    columns = np.append(require_within("a variable", h_columns, sections.count("VAR")), np.full(len(d_rows), n))
    values = np.append(h_values * h_factors, d_values * d_factors)
    return affine_rows(values, np.append(h_rows, d_rows), columns, (constraints.starts[-1], n + 1))


def _in_first_row(table: np.ndarray) -> np.ndarray:
    return np.vstack([np.zeros(table.shape[1]), table])


def read_cbf(text: list[str]) -> ConeProgram:
    sections = _read_sections(text)
    scalars = sections.count("VAR")
    variables = _Triangles(sections.columns("PSDVAR")[0])
    constraints = _Triangles(sections.columns("PSDCON")[0])
    n = scalars + int(variables.starts[-1])
    require_size(n, sections.count("CON"), 0)

    costs = (sections.columns("OBJACOORD"), sections.columns("OBJFCOORD"), np.array([[sections.constant]]))
    objective = _scalar_rows(1, scalars, variables, *map(_in_first_row, costs))
    program = ConeProgram(objective.toarray()[0], sections.is_maximised)
    identity: Matrix = sparse.eye(n, n + 1, format="csr")
    tables = map(sections.columns, ("ACOORD", "FCOORD", "BCOORD"))
    for name, rows in (("VAR", identity), ("CON", _scalar_rows(sections.count("CON"), scalars, variables, *tables))):
        first = 0
        for kind, size in sections.domains[name]:
            _add_domain(program, sections, kind, rows[first : first + size])
            first += size
    factors = np.concatenate([np.ones(0), *(triangle(order)[2] for order in variables.orders)])
    program.cones += variables.cones(sparse.csr_matrix(identity[scalars:].multiply(factors[:, None])))
    program.cones += constraints.cones(_matrix_rows(sections, constraints, n))
    return program
