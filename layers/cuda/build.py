"""Links the kernels of every cone into one module, and assembles that for a GPU or, to test it, for the host."""

import functools
from pathlib import Path
from typing import cast

import llvmlite.binding as llvm
import numba
from llvmlite import ir

from ...problems.cones import KINDS
from ..core.kernels.rows import SOURCES
from ..core.targets import CUDA, module_of
from ..runtime import portable
from ..runtime.cache import digest_of, kept_on_disk

KERNEL = "layerbench_kkt"
"""It takes the address of a `Job`."""
_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST_GPU = "sm_70"  # a driver compiles its PTX for any later one
_FROM_LIBDEVICE = {"sqrt": "__nv_sqrt"} | {
    f"llvm.{name}.f64": f"__nv_{name}" for name in ("exp", "exp2", "log", "log2", "pow")
}
_NAME = f"cuda-{SOURCES ^ digest_of(Path(__file__)):x}-{numba.__version__}"


def _entry(module: str) -> portable.Portable:
    return cast(portable.Portable, CUDA.load(module))


def _bitcode() -> bytes:
    return portable.linked(_entry("entry"), [_entry(module_of(kind)) for kind in KINDS]).as_bitcode()


def _linked() -> llvm.ModuleRef:
    return llvm.parse_bitcode(kept_on_disk(f"{_NAME}.bc", _bitcode))


def _kernel() -> llvm.ModuleRef:
    """It calls the main entry point with the number of its thread."""
    word = ir.IntType(64)
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [word]), KERNEL)
    function.calling_convention = "ptx_kernel"
    builder = ir.IRBuilder(function.append_basic_block())

    def register(name: str) -> object:
        reader = ir.Function(module, ir.FunctionType(ir.IntType(32), []), f"llvm.nvvm.read.ptx.sreg.{name}.x")
        return builder.zext(builder.call(reader, []), word)

    thread = builder.add(builder.mul(register("ctaid"), register("ntid")), register("tid"))
    main = ir.Function(module, ir.FunctionType(ir.VoidType(), [word, word]), portable.MAIN)
    builder.call(main, [function.args[0], thread])
    builder.ret_void()
    return llvm.parse_assembly(str(module))


def _ptx(libdevice: Path) -> bytes:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(cpu=_OLDEST_GPU, features="+ptx70", opt=3)
    module = _linked()
    for function in list(module.functions):
        if function.name in _FROM_LIBDEVICE:
            function.name = _FROM_LIBDEVICE[function.name]
    for other in (_kernel(), llvm.parse_bitcode(libdevice.read_bytes())):
        other.triple = module.triple
        other.data_layout = module.data_layout
        module.link_in(other)
    portable.optimise(module, machine, KERNEL, level=2)
    return machine.emit_assembly(module).encode()


def ptx(libdevice: Path) -> bytes:
    """`libdevice` is NVIDIA's bitcode of the mathematical functions."""
    return kept_on_disk(f"{_NAME}.ptx", functools.partial(_ptx, libdevice))


def _host_object(machine: llvm.TargetMachine) -> bytes:
    module = _linked()
    portable.optimise(module, machine, portable.MAIN, level=1)
    return machine.emit_object(module)


def on_host() -> llvm.ExecutionEngine:
    """It holds the main entry point for this processor's plainest kind."""
    machine = llvm.Target.from_default_triple().create_target_machine(opt=1, jit=True)
    code = kept_on_disk(f"{_NAME}-{machine.triple}.o", functools.partial(_host_object, machine))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
