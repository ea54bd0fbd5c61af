"""A SIMD vector of doubles for Numba kernels. It has eight, unless a kernel takes its vectors from `access`.

Rows here hold 5 to 100 numbers. At that length an auto-vectorised loop spends its time on alias checks
and remainders, so rows are padded to whole vectors and the kernels say what is a vector. LLVM lowers
the type to whatever the processor has: one AVX-512 register, two AVX2, four NEON.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, cast

from llvmlite import ir
from numba import njit
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing.context import Context
from numba.core.typing.templates import Signature
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from . import LANES
from .pipeline import KernelCompiler

Function = Callable[..., Any]
Emitted = ir.Value | None
"""What llvmlite's builder gives for an instruction."""
Lowering = tuple[Signature, Function]
"""What an intrinsic gives Numba for the types of its arguments: a signature, and a function that writes the code."""

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)
FUSED = ("contract",)
_LAST_POWER_OF_ATANH = 21  # the next term of its series is under 1e-18


def compiled(**options: Any) -> Callable[[Function], Function]:
    """A decorator for functions that only other compiled code calls.

    Kernels never allocate, so they can do without reference counts, which would dominate small calls.
    """
    decorate: Any = njit
    options["pipeline_class"] = KernelCompiler
    return decorate(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **options)


def intrinsic(function: Function) -> Function:
    return cast(Function, numba_intrinsic(function))


kernel = compiled()
inlined = compiled(forceinline=True)
# Only a function that is merged into its caller before typing can return arrays without reference counts.
merged = compiled(inline="always")


def kernel_around(inner: Function) -> Callable[[Function], Function]:
    """A decorator for a kernel that a factory makes around another.

    It adds that one's name to its own. Otherwise two such kernels from the disk cache could be linked as one.
    """

    def decorate(function: Function) -> Function:
        function.__qualname__ += f".{inner.__module__}.{inner.__qualname__}"
        return kernel(function)

    return decorate


class Lanes(Protocol):
    """A vector, in a kernel's annotations. A number that meets one stands for itself in every lane."""

    def __add__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __radd__(self, other: float, /) -> "Lanes": ...
    def __rsub__(self, other: float, /) -> "Lanes": ...
    def __rmul__(self, other: float, /) -> "Lanes": ...
    def __rtruediv__(self, other: float, /) -> "Lanes": ...


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


_lanes = _LanesType(LANES)


def _kind_among(*kinds: types.Type) -> _LanesType:
    """Vectors of two widths never meet."""
    (kind,) = {kind for kind in kinds if isinstance(kind, _LanesType)} or {_lanes}
    return kind


def _repeated(element: ir.Type, width: int) -> ir.Type:
    """One lane is a plain number, so that LLVM can vectorise the loops over it."""
    return element if width == 1 else ir.VectorType(element, width)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, _repeated(ir.DoubleType(), kind.width))


def _width(vector: Any) -> int:
    return getattr(vector.type, "count", 1)


def _constant(element: ir.Type, numbers: Sequence[float]) -> ir.Constant:
    return ir.Constant(_repeated(element, len(numbers)), numbers[0] if len(numbers) == 1 else list(numbers))


def _like(vector: ir.Value, number: float) -> ir.Constant:
    return _constant(ir.DoubleType(), [number] * _width(vector))


def _positions(vector: ir.Value) -> ir.Constant:
    return _constant(ir.DoubleType(), [float(lane) for lane in range(_width(vector))])


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> Emitted:
    return builder.shuffle_vector(vector, vector, _constant(_INT, order))


def _as_vector(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, width: int) -> Emitted:
    if isinstance(kind, _LanesType):
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    if width == 1:
        return scalar
    zeros = _constant(ir.DoubleType(), [0.0] * width)
    return _shuffle(builder, builder.insert_element(zeros, scalar, _INT(0)), [0] * width)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value], position: int = 0
) -> Emitted:
    """Pointer to `array[index]`, where the two are the arguments at `position` and after it."""
    array_type, index_type = signature.args[position : position + 2]
    array, index = args[position : position + 2]
    if isinstance(index_type, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, index), cast(Any, index_type), strict=True)
    else:
        parts = [(index, index_type)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    view = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, view, indices)


def _elementwise(emit: Function) -> Function:
    """Code generator that broadcasts scalar arguments and then calls `emit(builder, *vectors)`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> Emitted:
        width = _kind_among(signature.return_type, *signature.args).width
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, value, kind, width) for value, kind in pairs))

    return generate


def _define_operator(function: Function, instruction: str) -> None:
    @type_callable(function)
    def _(context: object) -> Function:
        def result(left: types.Type, right: types.Type) -> types.Type | None:
            has_vector = isinstance(left, _LanesType) or isinstance(right, _LanesType)
            return _kind_among(left, right) if has_vector else None

        return result

    generate = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FUSED))
    for operands in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *operands)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    for _function in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define_operator(_function, "f" + _name.removeprefix("true"))


def _choose(comparison: str) -> Function:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _unary(name: str) -> Function:
    def emit(builder: ir.IRBuilder, vector: ir.Value) -> Emitted:
        width = _width(vector)
        kind = _repeated(ir.DoubleType(), width)
        symbol = f"llvm.{name}.f64" if width == 1 else f"llvm.{name}.v{width}f64"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), symbol)
        return builder.call(function, [vector])

    return emit


def _reduction(combine: Function) -> Function:
    def emit(builder: ir.IRBuilder, vector: ir.Value) -> Emitted:
        for distance in (4, 2, 1):
            vector = combine(builder, vector, _shuffle(builder, vector, [i ^ distance for i in range(LANES)]))
        return builder.extract_element(vector, _INT(0))

    return emit


def _indicator(builder: ir.IRBuilder, comparison: str, a: ir.Value, b: ir.Value) -> Emitted:
    return builder.select(builder.fcmp_ordered(comparison, a, b), _like(a, 1.0), _like(a, 0.0))


class Access(NamedTuple):
    """The intrinsics that make a vector of some width, or write one."""

    load: Function  # (array, index): the numbers that start there
    store: Function  # (array, index, value): writes a vector there, or one number in every lane
    get: Function  # (rows, index): the start of one row of a contiguous array
    put: Function  # (rows, index, value)
    splat: Function  # (number): it in every lane
    first: Function  # (count): 1 in that many lanes, and 0 in the rest


@functools.cache
def access(width: int, pitch: int) -> Access:
    """`pitch` is the length of the rows that `get` and `put` meet."""
    kind = _LanesType(width)
    vector = _repeated(ir.DoubleType(), width)

    def row_address(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> Emitted:
        view = context.make_array(signature.args[0])(context, builder, args[0])
        index = context.cast(builder, args[1], signature.args[1], types.intp)
        row = ir.ArrayType(ir.DoubleType(), pitch)
        return builder.gep(builder.bitcast(view.data, row.as_pointer()), [index], inbounds=True, source_etype=row)

    def reader(locate: Function) -> Function:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> Emitted:
            pointer = builder.bitcast(locate(context, builder, signature, args), vector.as_pointer())
            return builder.load(pointer, align=8, typ=vector)

        return intrinsic(lambda typing, array, index: (kind(array, index), generate))

    def writer(locate: Function) -> Function:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> Emitted:
            pointer = builder.bitcast(locate(context, builder, signature, args), vector.as_pointer())
            builder.store(_as_vector(context, builder, args[2], signature.args[2], width), pointer, align=8)
            return context.get_dummy_value()

        return intrinsic(lambda typing, array, index, value: (types.void(array, index, value), generate))

    same = _elementwise(lambda builder, value: value)
    below = _elementwise(lambda builder, count: _indicator(builder, "<", _positions(count), count))
    return Access(
        load=reader(_address),
        store=writer(_address),
        get=reader(row_address),
        put=writer(row_address),
        splat=intrinsic(lambda typing, value: (kind(value), same)),
        first=intrinsic(lambda typing, count: (kind(count), below)),
    )


load, store, get, put, splat, first = access(LANES, LANES)


@intrinsic
def gather(
    typing: Context, array: types.Array, origin: types.Type, offsets: types.Array, index: types.Type
) -> Lowering:
    """The numbers at eight distances past `array[origin]`; the distances start at `offsets[index]`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> Emitted:
        source, distances = (_address(context, builder, signature, args, at) for at in (0, 2))
        vector = ir.Constant(VECTOR, [0.0] * LANES)
        for lane in range(LANES):
            distance = builder.load(builder.gep(distances, [_INT(lane)]))
            vector = builder.insert_element(vector, builder.load(builder.gep(source, [distance])), _INT(lane))
        return vector

    return _lanes(array, origin, offsets, index), generate


@intrinsic
def unit(typing: Context, lane: types.Type) -> Lowering:
    """1 in one lane, 0 in the rest; all 0 if there is no such lane."""
    return _lanes(lane), _elementwise(lambda builder, n: _indicator(builder, "==", _positions(n), n))


@intrinsic
def above(typing: Context, a: types.Type, b: types.Type) -> Lowering:
    """1 where a > b, else 0."""
    return _kind_among(a, b)(a, b), _elementwise(lambda builder, x, y: _indicator(builder, ">", x, y))


@intrinsic
def maximum(typing: Context, a: types.Type, b: types.Type) -> Lowering:
    return _kind_among(a, b)(a, b), _elementwise(_choose(">"))


@intrinsic
def minimum(typing: Context, a: types.Type, b: types.Type) -> Lowering:
    return _kind_among(a, b)(a, b), _elementwise(_choose("<"))


@intrinsic
def sqrt(typing: Context, vector: types.Type) -> Lowering:
    return _kind_among(vector)(vector), _elementwise(_unary("sqrt"))


@intrinsic
def exp(typing: Context, vector: types.Type) -> Lowering:
    return _kind_among(vector)(vector), _elementwise(_unary("exp"))


def _logarithm(builder: ir.IRBuilder, vector: ir.Value) -> Emitted:
    """LLVM's own calls the C library for each lane. For x = 2^e m with m near 1, this sums the series of atanh."""
    constant = functools.partial(_like, vector)
    one = constant(1.0)
    mantissa_bits = _constant(ir.IntType(64), [52] * _width(vector))
    whole = mantissa_bits.type

    pattern = builder.bitcast(vector, whole)
    power = builder.ashr(builder.sub(pattern, builder.bitcast(constant(math.sqrt(0.5)), whole)), mantissa_bits)
    mantissa = builder.bitcast(builder.sub(pattern, builder.shl(power, mantissa_bits)), one.type)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    square = builder.fmul(ratio, ratio)

    def multiply_add(a: Emitted, b: Emitted, c: Emitted) -> Emitted:
        fusing: Any = builder
        return fusing.fadd(fusing.fmul(a, b, flags=FUSED), c, flags=FUSED)

    series = constant(0.0)
    for odd in range(_LAST_POWER_OF_ATANH, 0, -2):
        series = multiply_add(series, square, constant(2 / odd))
    of_power = builder.fmul(builder.sitofp(power, one.type), constant(math.log(2)))
    found = multiply_add(series, ratio, of_power)
    return builder.select(builder.fcmp_ordered(">", vector, constant(0.0)), found, constant(math.nan))


@intrinsic
def log(typing: Context, vector: types.Type) -> Lowering:
    """For normal numbers. It is NaN at zero and below."""
    return _kind_among(vector)(vector), _elementwise(_logarithm)


@intrinsic
def total(typing: Context, vector: types.Type) -> Lowering:
    """Sum of the lanes."""
    return types.float64(vector), _elementwise(_reduction(lambda builder, a, b: builder.fadd(a, b)))


@intrinsic
def largest(typing: Context, vector: types.Type) -> Lowering:
    """Largest lane."""
    return types.float64(vector), _elementwise(_reduction(_choose(">")))


@intrinsic
def where(typing: Context, mask: types.Type, a: types.Type, b: types.Type) -> Lowering:
    """a where the mask is above zero, else b."""
    return _kind_among(mask, a, b)(mask, a, b), _elementwise(
        lambda builder, m, x, y: builder.select(builder.fcmp_ordered(">", m, _like(m, 0.0)), x, y)
    )


@intrinsic
def bits(typing: Context, mask: types.Type) -> Lowering:
    """An integer with bit i set where lane i is above zero."""

    def emit(builder: ir.IRBuilder, vector: ir.Value) -> Emitted:
        is_above = builder.fcmp_ordered(">", vector, _like(vector, 0.0))
        return builder.zext(builder.bitcast(is_above, ir.IntType(_width(vector))), ir.IntType(64))

    return types.int64(mask), _elementwise(emit)


@intrinsic
def lowest(typing: Context, value: types.Type) -> Lowering:
    """The position of the lowest set bit."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def magnitude(typing: Context, vector: types.Type) -> Lowering:
    return _kind_among(vector)(vector), _elementwise(_unary("fabs"))


@intrinsic
def clip(typing: Context, value: types.Type, low: types.Type, high: types.Type) -> Lowering:
    return _kind_among(value, low, high)(value, low, high), _elementwise(
        lambda builder, x, a, b: _choose("<")(builder, _choose(">")(builder, x, a), b)
    )


@inlined
def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return (count + LANES - 1) & -LANES
