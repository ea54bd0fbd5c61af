"""Entry points that stay in LLVM's own form, so that they can be linked as one and assembled for another processor."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing.context import Context
from numba.core.typing.templates import Signature

from .simd import Emitted, Lowering, intrinsic, kernel

MAIN = "layerbench_main"
"""The C function that `linked` defines. It takes the arguments of its main entry point, each as a whole number."""
_DISPATCH = "layerbench_dispatch"
_WORD = ir.IntType(64)
_DISPATCH_TYPE = ir.FunctionType(ir.VoidType(), [_WORD] * 4)


class Portable(NamedTuple):
    """A function of one pointer, and then this many whole numbers."""

    function: Callable[..., None]
    numbers: int

    @property
    def address(self) -> int:
        """What `call_linked` knows it by."""
        return zlib.crc32(self.function.__module__.encode())

    def compiled(self) -> tuple[str, llvm.ModuleRef]:
        """Its symbol, and a module that has all that it calls."""
        arguments = (types.int64,) * (1 + self.numbers)
        dispatcher: Any = kernel(self.function)
        dispatcher.compile(arguments)
        result = dispatcher.overloads[arguments]
        return result.fndesc.llvm_func_name, llvm.parse_assembly(result.library.get_llvm_str())


@intrinsic
def call_linked(
    typing: Context, address: types.Type, first: types.Type, second: types.Type, third: types.Type
) -> Lowering:
    """As `pointers.call_address`, for a `Portable` that is linked with its caller."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> Emitted:
        builder.call(cgutils.get_or_insert_function(builder.module, _DISPATCH_TYPE, _DISPATCH), args)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 4), generate


def _call(builder: ir.IRBuilder, symbol: str, arguments: Sequence[ir.Value]) -> None:
    """By Numba's convention, in which places for the result and for an exception come first."""
    places = [cgutils.alloca_once(builder, cgutils.voidptr_t) for _ in range(2)]
    kind = ir.FunctionType(ir.IntType(32), [*(place.type for place in places), *[_WORD] * len(arguments)])
    builder.call(ir.Function(builder.module, kind, symbol), [*places, *arguments])
    builder.ret_void()


def linked(main: Portable, callees: Sequence[Portable]) -> llvm.ModuleRef:
    """One module that is not yet optimised for any processor."""
    glue = ir.Module()
    symbol, whole = main.compiled()
    outer = ir.Function(glue, ir.FunctionType(ir.VoidType(), [_WORD] * (1 + main.numbers)), MAIN)
    _call(ir.IRBuilder(outer.append_basic_block()), symbol, outer.args)

    dispatch = ir.Function(glue, _DISPATCH_TYPE, _DISPATCH)
    address, *arguments = dispatch.args
    start = ir.IRBuilder(dispatch.append_basic_block())
    unknown = dispatch.append_basic_block()
    ir.IRBuilder(unknown).ret_void()
    switch = start.switch(address, unknown)
    for callee in callees:
        symbol, module = callee.compiled()
        whole.link_in(module)
        block = dispatch.append_basic_block()
        switch.add_case(_WORD(callee.address), block)
        _call(ir.IRBuilder(block), symbol, arguments)
    glue.triple = whole.triple
    glue.data_layout = whole.data_layout
    whole.link_in(llvm.parse_assembly(str(glue)))
    return whole


def optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine, exported: str, level: int) -> None:
    """For this machine. Whatever the one exported function does not need is dropped."""
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != exported and not value.name.startswith("llvm."):
            value.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=level))
    builder.getModulePassManager().run(module, builder)
