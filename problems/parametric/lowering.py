"""Has cvxpy write a model as a cone program whose data is affine in the parameters. Importing this imports cvxpy."""

import copy
import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.quad_form import QuadForm, SymbolicQuadForm
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.backends.coo_backend import CooTensor
from cvxpy.lin_ops.lin_op import CONSTANT_ID
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing, ParamConeProg
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.settings import OFFSET, PARAM_PROB
from cvxpy.utilities.coeff_extractor import CoeffExtractor
from cvxpy.utilities.scopes import quad_form_dpp_scope
from scipy import sparse

from ..standard import Matrix
from .cone_program import ConeMaps
from .rules import NOT_AFFINE


class _Unapplied(CLARABEL):
    """Clarabel's layout with our cones, for parameters that need have no values."""

    SUPPORTED_CONSTRAINTS: ClassVar = [kind for kind in CLARABEL.SUPPORTED_CONSTRAINTS if kind is not cp.PowConeND]  # pyright: ignore[reportIncompatibleVariableOverride]

    def name(self) -> str:  # pyright: ignore[reportIncompatibleMethodOverride]
        """cvxpy refuses an official name in capitals, but looks this one up for the inner problem of `perspective`."""
        return "clarabel"

    def apply(self, problem: ParamConeProg) -> tuple[dict, dict]:
        _, data, inverse = self._prepare_data_and_inv_data(self._formatted(problem))
        return data, inverse | {OFFSET: 0.0}

    def _formatted(self, problem: ParamConeProg) -> ParamConeProg:
        """cvxpy puts each cone's rows together with memory for the variables times the parameters.

        It only moves rows and changes their signs. So it is shown one column of numbered rows, and we do the same.
        """
        height = problem.constr_size
        if problem.formatted or not height:
            return problem
        numbers = np.arange(height)
        probe = copy.copy(problem)
        probe.A = sparse.coo_array((numbers + 1.0, (numbers, 0 * numbers)), (problem.A.shape[0], 1))
        formatted = self.format_constraints(probe, self.EXP_CONE_ORDER)
        moved = sparse.coo_array(formatted.A)
        by_origin = np.argsort(abs(moved.data))
        entries = sparse.coo_array(problem.A)
        column, row = np.divmod(entries.row.astype(np.int64), height)
        places = column * height + moved.row[by_origin][row]
        values = entries.data * np.sign(moved.data)[by_origin][row]
        formatted.A = sparse.coo_array((values, (places, entries.col)), entries.shape)
        return formatted


def _terms(expression: cp.Expression) -> list[cp.Expression]:
    if isinstance(expression, AddExpression):
        return [term for argument in expression.args for term in _terms(argument)]
    if isinstance(expression, NegExpression):
        return [-term for term in _terms(expression.args[0])]
    return [expression]


def _has_quad_form(term: cp.Expression) -> bool:
    """Its curvature does not tell, since a form with a weight of zero is affine."""
    return any(issubclass(atom, QuadForm | SymbolicQuadForm) for atom in term.atoms())


def _is_entrywise_square(node: Any) -> bool:
    if not isinstance(node, SymbolicQuadForm) or node.size == 1 or node.block_indices is not None:
        return False
    return (
        not node.P.parameters() and not (sparse.csr_array(node.P.value) - sparse.eye_array(node.size)).count_nonzero()
    )


def _without_squares(node: Any) -> Any:
    """With each variable in the place of its entrywise square. None if a variable enters in any other way."""
    if _is_entrywise_square(node):
        return node.args[0]
    if not node.variables():
        return node
    if isinstance(node, Leaf | QuadForm | SymbolicQuadForm):
        return None
    arguments = [_without_squares(argument) for argument in node.args]
    return None if any(argument is None for argument in arguments) else node.copy(arguments)


def _by_kind(terms: Sequence[cp.Expression]) -> tuple[list[cp.Expression], list[cp.Expression], list[cp.Expression]]:
    """The linear ones; those that weigh squares by parameters, with variables for the squares; and the other curved."""
    linear = []
    weighted = []
    curved = []
    for term in terms:
        if not _has_quad_form(term):
            linear.append(term)
            continue
        plain = _without_squares(term) if term.parameters() else None
        if plain is None:
            curved.append(term)
        else:
            weighted.append(plain)
    return linear, weighted, curved


def _on_diagonal(to_weights: Matrix) -> Matrix:
    """The map to P, from the map to the weight of each variable's square and then to a constant."""
    n = to_weights.shape[0] - 1
    entries: Matrix = sparse.coo_array(sparse.csr_array(to_weights)[:n])
    places = entries.row.astype(np.int64) * (n + 1)
    return sparse.csc_array((2 * entries.data, (places, entries.col)), (n * n, entries.shape[1]))


class _SparseStuffing(ConeMatrixStuffing):
    """cvxpy reads a quadratic objective through a dense array of its variables by all the problem's parameters.

    So it is given only the quadratic terms, and only their own parameters. A sum of squares that parameters
    weigh entry by entry is read as the linear term with those weights.
    """

    def stuffed_objective(self, problem: cp.Problem, extractor: CoeffExtractor) -> tuple[Matrix, Matrix, cp.Variable]:
        if not self.quad_obj:
            return super().stuffed_objective(problem, extractor)
        linear, weighted, curved = _by_kind(_terms(problem.objective.expr))
        squares = cp.Problem(cp.Minimize(AddExpression([*curved, cp.Constant(0.0)])))
        own = [*(parameter.id for parameter in squares.parameters()), CONSTANT_ID]
        sizes = [extractor.param_to_size[identity] for identity in own]
        narrow = copy.copy(extractor)
        narrow.param_to_size = dict(zip(own, sizes, strict=True))
        narrow.param_id_map = dict(zip(own, itertools.accumulate(sizes, initial=0), strict=False))
        to_P, to_q, x = super().stuffed_objective(squares, narrow)

        firsts = [extractor.param_id_map[identity] for identity in own]
        columns = np.concatenate([first + np.arange(size) for first, size in zip(firsts, sizes, strict=True)])

        def widened(tensor: Matrix) -> Matrix:
            entries: Matrix = sparse.coo_array(tensor)
            shape = (entries.shape[0], sum(extractor.param_to_size.values()))
            return sparse.csc_array((entries.data, (entries.row, columns[entries.col])), shape)

        of_linear = extractor.affine(AddExpression(linear)) if linear else 0
        of_weighted = _on_diagonal(extractor.affine(AddExpression(weighted))) if weighted else 0
        return widened(to_P) + of_weighted, widened(to_q) + of_linear, x


def with_plain_quad_forms(problem: cp.Problem) -> cp.Problem:
    """With a new variable for each quad_form's vector that has parameters, as x - c does, if its matrix has none.

    The rules that let a matrix be a parameter forbid any in the vector, even beside a constant matrix.
    """
    ties: list[cp.Constraint] = []

    def variable_for(vector: cp.Expression) -> cp.Variable:
        if vector.is_affine():
            variable = cp.Variable(vector.shape)
            ties.append(variable == vector)
        else:  # the form is monotone in it, or the model would not be convex
            variable = cp.Variable(vector.shape, nonneg=vector.is_nonneg(), nonpos=not vector.is_nonneg())
            ties.append(variable >= vector if vector.is_convex() else variable <= vector)
        return variable

    def rewritten(node: Any) -> Any:
        if not node.parameters():
            return node
        arguments = [rewritten(argument) for argument in node.args]
        if isinstance(node, QuadForm) and arguments[0].variables() and not arguments[1].parameters():
            arguments[0] = variable_for(arguments[0])
        is_same = all(new is old for new, old in zip(arguments, node.args, strict=True))
        return node if is_same else node.copy(arguments)

    if QuadForm not in problem.atoms():
        return problem
    objective = rewritten(problem.objective)
    constraints = [rewritten(constraint) for constraint in problem.constraints]
    return cp.Problem(objective, constraints + ties)


@contextmanager
def _without_values(leaves: Sequence[Leaf]) -> Iterator[None]:
    """Some of cvxpy's atoms read a parameter's stored value, which would then stand for every input. Here they fail."""
    stored = [leaf._value for leaf in leaves]
    try:
        for leaf in leaves:
            leaf._value = None
        yield
    except MemoryError:
        raise
    except Exception as error:  # each atom fails in its own way
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        raise ValueError(f"cvxpy cannot write the problem as DPP, in which {NOT_AFFINE} ({cause})") from error
    finally:
        for leaf, value in zip(leaves, stored, strict=True):
            leaf._value = value


def _as_coordinates(tensor: CooTensor) -> Matrix:
    rows = tensor.param_idx * tensor.m + tensor.row
    entries = sparse.coo_array((tensor.data, (rows, tensor.col)), tensor.stacked_shape)
    entries.sum_duplicates()
    return entries


@contextmanager
def _without_compressed_products() -> Iterator[None]:
    """cvxpy reads a product with a parameter through a compressed matrix, whose rows are the square of its entries."""
    own = CooTensor.tocoo
    CooTensor.tocoo = _as_coordinates  # pyright: ignore[reportAttributeAccessIssue]
    try:
        yield
    finally:
        CooTensor.tocoo = own


class Lowered:
    """The cone program that cvxpy makes of a model, and the ways between the two."""

    def __init__(self, problem: cp.Problem, geometric: bool) -> None:
        # A copy, because cvxpy keeps what it compiles in the problem.
        problem = cp.Problem(problem.objective, problem.constraints)
        self.logarithms = Dgp2Dcp() if geometric else None
        leaves = [*problem.parameters(), *problem.variables()]
        with _without_values(leaves), _without_compressed_products(), quad_form_dpp_scope(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self.logarithms is not None:
                problem, self._undo_logarithms = self.logarithms.apply(problem)
            self._chain = problem._construct_chain(_Unapplied(), enforce_dpp=True, solver_opts={})
            reductions = self._chain.reductions
            for index, reduction in enumerate(reductions):
                if isinstance(reduction, ConeMatrixStuffing):
                    reductions[index] = _SparseStuffing(reduction.quad_obj, reduction.canon_backend)
            data, self._inverse = self._chain.apply(problem)
        self.program = data[PARAM_PROB]
        self.dimensions = data["dims"]
        self.variables: int = self.program.x.size
        self.rows: int = self.program.constr_size

    def variable_id(self, variable: cp.Variable) -> int:
        found = variable.id
        if self.logarithms is not None:
            found = self.logarithms.var_id_map.get(found, [found])[0]
        return self._chain.compose_var_id_map().get(found, [found])[0]

    def column_of(self, parameter: cp.Parameter, logged: bool) -> int | None:
        """Where the parameter, or its logarithm, starts among cvxpy's. None if that does not enter the program."""
        found = parameter.id
        if logged:
            if self.logarithms is None or found not in self.logarithms.param_id_map:
                return None
            found = self.logarithms.param_id_map[found][0]
        return self.program.param_id_to_col.get(self._chain.compose_param_id_map().get(found, [found])[0])

    def dual_values(self, multipliers: np.ndarray) -> dict[int, Any]:
        """By constraint, what cvxpy would report if the solver's answer had these multipliers."""
        answer = SimpleNamespace(
            status="Solved", x=np.ones(self.variables), z=multipliers, obj_val=0, solve_time=0, iterations=0
        )
        solution = self._chain.invert(answer, self._inverse)
        if self.logarithms is not None:
            solution = self.logarithms.invert(solution, self._undo_logarithms)
        return solution.dual_vars or {}

    @property
    def cone_program(self) -> ConeMaps:
        program = self.program
        return ConeMaps(program.P, program.q, program.A, self.variables, self.rows, self.dimensions)
