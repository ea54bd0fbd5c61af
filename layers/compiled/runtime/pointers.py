"""Raw memory for Numba kernels: arrays at an address, an atomic counter, and a record passed by reference."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing import templates
from numba.extending import infer_getattr, lower_getattr_generic, lower_setattr_generic, models, register_model

from .simd import intrinsic


@intrinsic
def array_at(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """The contiguous array at an address. Numba's own `carray` needs reference counts."""
    shape = types.unliteral(shape)
    is_tuple = isinstance(shape, types.BaseTuple)
    kind = types.Array(dtype.dtype, len(shape) if is_tuple else 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, lengths = (
            context.make_array(kind)(context, builder),
            cgutils.unpack_tuple(builder, args[1]) if is_tuple else [args[1]],
        )
        strides = [ir.IntType(64)(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = (builder.inttoptr if isinstance(address, types.Integer) else builder.bitcast)(args[0], array.data.type)
        context.populate_array(array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None)
        return array._getvalue()

    return kind(address, shape, dtype), generate


@intrinsic
def end_of(typing: Any, array: Any) -> Any:
    """The address just past a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        return builder.ptrtoint(builder.gep(view.data, [view.nitems]), ir.IntType(64))

    return types.int64(array), generate


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Atomically return `counter[0]` and add one to it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(signature.args[0])(context, builder, args[0])
        return builder.atomic_rmw("add", view.data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


class _ReferenceType(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(name=f"Reference[{record.instance_class.__name__}]")


@register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, manager.lookup(numba_type.record).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(templates.AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, reference: Any, name: str) -> Any:
        return reference.record[reference.record.fields.index(name)] if name in reference.record.fields else None


@lower_getattr_generic(_ReferenceType)
def _read_field(context: Any, builder: Any, reference: Any, value: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, value, 0, reference.record.fields.index(name)))


@lower_setattr_generic(_ReferenceType)
def _write_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, index = signature.args[0].record, signature.args[0].record.fields.index(name)
    builder.store(
        context.cast(builder, args[1], signature.args[1], record[index]),
        cgutils.gep_inbounds(builder, args[0], 0, index),
    )


@intrinsic
def by_reference(typing: Any, record: Any) -> Any:
    """A copy of a named tuple on the caller's stack, whose fields can be assigned.

    Numba passes a tuple as all its numbers, hundreds for a workspace, which slows both compiling and calls.
    """
    return _ReferenceType(record)(record), lambda context, builder, signature, args: cgutils.alloca_once_value(
        builder, args[0]
    )
