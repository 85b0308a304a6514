"""Link-time optimisation: LLVM optimises a function once, with all that it calls.

Numba optimises each function and turns it into machine code, and then does both again within every caller. A function
that only compiled code can call needs neither, so while one of our functions compiles, such callees stay as
bitcode that waits to be linked. The benchmark ``deferred_linking`` measures the saving.

It takes some of Numba's private methods, which ``compat.numba_internals`` lists. If any of them is gone, Numba links in
its usual way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm

from pymc_anytime.compat.numba_internals import (
    CODE_LIBRARY,
    UNRESOLVED_PREFIX,
    adaptable_codegen,
    around_each_compilation,
    compiler_lock,
)

# How the names of some of Numba's symbols begin.
_PYTHON_WRAPPER = "_ZN7cpython"
_C_WRAPPER = "cfunc."
_ENVIRONMENT = "_ZN08NumbaEnv"  # a global variable of each function, in which Numba stores a pointer
_UNRESOLVED = UNRESOLVED_PREFIX.find()  # the address of a function that calls itself

_NumbaLibrary: Any = CODE_LIBRARY.find() or object

_depth = 0  # how many compilations are under way, one within another


def _descend() -> None:
    global _depth
    _depth += 1


def _ascend() -> None:
    global _depth
    _depth -= 1


def _needs_machine_code(module: Any) -> bool:
    """Whether a module's function can be called from Python or C, or calls itself by its address."""
    prefixes = (_PYTHON_WRAPPER, _C_WRAPPER, _UNRESOLVED)
    return any(symbol.name.startswith(prefixes) for symbol in (*module.functions, *module.global_variables))


class _DeferringLibrary(_NumbaLibrary):
    """Numba's unit of compilation, which stays as bitcode if it is nested and nothing can call it by address."""

    _shared_module: Any
    _final_module: Any

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._deferred = _depth > 1

    def _optimize_functions(self, ll_module: Any, *_: Any, **__: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout
        if self._deferred and _needs_machine_code(ll_module):
            self._deferred = False
        # Only what shrinks the code. It also drops unused pointers to Python objects, which would forbid caching.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_dead_code_elimination_pass()
        passes.run(ll_module, self._codegen._pass_builder())

    def _optimize_final_module(self, *arguments: Any, **keywords: Any) -> None:
        if not self._deferred:
            super()._optimize_final_module(*arguments, **keywords)

    def _finalize_final_module(self, *arguments: Any, **keywords: Any) -> None:
        if self._deferred and self._shared_module is None:
            self._finalized = True
            self._shared_module = self._get_module_for_linking()
            # Bitcode that holds an address of this process must not be cached.
            self._finalize_dynamic_globals()
            self._final_module = self._environments_alone()
        super()._finalize_final_module(*arguments, **keywords)

    def _environments_alone(self) -> Any:
        """Return a module with only the variables that Numba writes to, which are all that needs an address."""
        lines = [str(self._codegen._create_empty_module(self.name))]
        for variable in self._final_module.global_variables:
            if variable.name.startswith(_ENVIRONMENT):
                lines.append(f'@"{variable.name}" = common global i8* null')
        return llvm.parse_assembly("\n".join(lines))


@contextmanager
def deferring_callees() -> Iterator[None]:
    """Keep the callees of what Numba compiles meanwhile, on any thread, as bitcode."""
    codegen = adaptable_codegen()
    if codegen is None or codegen._library_class is _DeferringLibrary:
        yield
        return
    codegen._library_class = _DeferringLibrary
    try:
        with around_each_compilation(_descend, _ascend):
            yield
    finally:
        del codegen._library_class


@contextmanager
def link_time_optimisation() -> Iterator[None]:
    """Keep the callees of what this thread compiles meanwhile as bitcode. Other threads wait to compile."""
    with compiler_lock(), deferring_callees():
        yield
