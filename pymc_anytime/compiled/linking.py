"""Link-time optimisation: LLVM optimises a function once, with all that it calls.

Numba optimises each function and turns it into machine code, and then does both again within every caller. A function
that only compiled code can call needs neither, so while one of our functions compiles, such callees stay as
bitcode that waits to be linked. That saves about half of the time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba.core import event
from numba.core.codegen import JITCodeLibrary, RuntimeLinker
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

# A function with one of these can be called from Python or C, or calls itself by address.
_NEEDING_CODE = ("_ZN7cpython", "cfunc.", RuntimeLinker.PREFIX)
_ENVIRONMENT = "_ZN08NumbaEnv"


class _Depth(event.Listener):
    """Counts the compilations that are under way, one within another."""

    count = 0

    def on_start(self, _event: Any) -> None:
        self.count += 1

    def on_end(self, _event: Any) -> None:
        self.count -= 1


_depth = _Depth()


class _Library(JITCodeLibrary):
    """Numba's unit of compilation, which stays as bitcode if it is nested and nothing can call it by address."""

    _shared_module: Any

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._deferred = _depth.count > 1

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        symbols = (*module.functions, *module.global_variables)
        self._deferred = self._deferred and not any(symbol.name.startswith(_NEEDING_CODE) for symbol in symbols)
        # Only what shrinks the code. It also drops unused pointers to Python objects, which would forbid caching.
        passes = llvm.create_new_module_pass_manager()
        for add in (passes.add_sroa_pass, passes.add_simplify_cfg_pass, passes.add_dead_code_elimination_pass):
            add()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        if not self._deferred:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._deferred and self._shared_module is None:
            self._finalized = True
            self._shared_module = self._get_module_for_linking()
            # Bitcode that holds an address of this process must not be cached.
            self._finalize_dynamic_globals()
            # Numba stores a pointer for each function in a global variable, so those alone become machine code.
            stub = llvm.parse_assembly(str(self._codegen._create_empty_module(self.name)) + self._environments())
            self._final_module = stub
        super()._finalize_final_module()

    def _environments(self) -> str:
        names = (variable.name for variable in self._final_module.global_variables)
        return "".join(f'\n@"{name}" = common global i8* null' for name in names if name.startswith(_ENVIRONMENT))


@contextmanager
def link_time_optimisation() -> Iterator[None]:
    """Keep the callees of what Numba compiles meanwhile as bitcode."""
    codegen = cpu_target.target_context.codegen()
    with global_compiler_lock:
        if codegen._library_class is _Library:
            yield
            return
        codegen._library_class = _Library
        try:
            with event.install_listener("numba:compile", _depth):
                yield
        finally:
            del codegen._library_class
