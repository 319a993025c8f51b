"""From a program to machine code for this processor. LLVM is loaded at first use."""

import ctypes
import functools
import threading
from typing import Any, NamedTuple

from jaxdrift.engine.elementwise.program import Program
from jaxdrift.engine.native.loop import Interface, module_text

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 3)
_compiling = threading.Lock()


class Target(NamedTuple):
    """A processor, in LLVM's terms."""

    triple: str
    processor: str
    features: str

    @property
    def floats_in_register(self) -> int:
        return 16 if "+avx512f" in self.features else 8 if "+avx" in self.features else 4

    @property
    def quick_masked_stores(self) -> bool:
        """Those of AVX2 are microcode on AMD's processors, and several times as slow as a blend and a store."""
        return "+avx512f" in self.features


@functools.cache
def host() -> Target:
    """The processor that this runs on."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every system
        features = ""
    return Target(binding.get_process_triple(), binding.get_host_cpu_name(), features)


class Kernel:
    """A compiled loop. `run` releases the GIL; `Interface` describes its arguments."""

    def __init__(self, program: Program, interface: Interface, target: Target) -> None:
        from llvmlite import binding

        self.program, self.interface = program, interface
        text = module_text(program, interface, target.triple.startswith("x86_64"), target.quick_masked_stores)
        with _compiling:
            # No fast-math: a pair of float32 depends on the order of its operations.
            self.machine = binding.Target.from_triple(target.triple).create_target_machine(
                cpu=target.processor, features=target.features, opt=2, jit=True
            )
            self.module = binding.parse_assembly(text)
            self.module.triple = target.triple
            self.module.verify()
            self._engine = binding.create_mcjit_compiler(self.module, self.machine)
            self._engine.finalize_object()
        self.run: Any = _SIGNATURE(self._engine.get_function_address("run"))


@functools.lru_cache(256)
def kernel_for(program: Program, interface: Interface, target: Target) -> Kernel:
    """The loop around `program`, compiled once."""
    return Kernel(program, interface, target)
