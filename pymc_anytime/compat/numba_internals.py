"""Numba's private options, its compiler's lock and events, and the classes that ``compiled.linking`` reaches into."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba

from pymc_anytime.compat.disk_cache import CACHE_PATH
from pymc_anytime.compat.internal import Internal, InternalField

_CODEGEN = "numba.core.codegen"

_OPTIONS = {
    name: Internal("numba.core.cpu", f"CPUTargetOptions.{name}", f"The option is left out, so {consequence}.")
    for name, consequence in {
        "_nrt": "the loops count references to their arrays, and are slower",
        "no_cpython_wrapper": "compilation takes longer",
        "no_cfunc_wrapper": "compilation takes longer",
    }.items()
}
_HOST_FEATURES = Internal(_CODEGEN, "get_host_cpu_features", "llvmlite tells the processor's features.", takes=())
_LOCK = Internal(
    "numba.core.compiler_lock", "global_compiler_lock", "A fork waits only for this package's own compilations."
)
_POPULATE_ARRAY = Internal(
    "numba.np.arrayobj",
    "populate_array",
    "PyTensor's linker compiles all of a model that has an Op without a rule here, which takes longer.",
    takes=("array", "data", "shape", "strides", "itemsize", "meminfo"),
)

_PLAIN_LINKING = "Numba links as it usually does, and compilation takes longer."
_NO_EVENTS = f"The log does not say what is being compiled. {_PLAIN_LINKING}"
_LISTENER = Internal("numba.core.event", "Listener", _NO_EVENTS)
_INSTALL_LISTENER = Internal("numba.core.event", "install_listener", _NO_EVENTS, takes=("kind", "listener"))

CODE_LIBRARY = Internal(_CODEGEN, "JITCodeLibrary", _PLAIN_LINKING)
UNRESOLVED_PREFIX = Internal(_CODEGEN, "RuntimeLinker.PREFIX", _PLAIN_LINKING)
_CPU_TARGET = Internal("numba.core.registry", "cpu_target", _PLAIN_LINKING)
_NAMES_FOR_LINKING = (
    CODE_LIBRARY,
    UNRESOLVED_PREFIX,
    _CPU_TARGET,
    _LOCK,
    _LISTENER,
    _INSTALL_LISTENER,
    CACHE_PATH,  # Code that is linked in this way is cached apart from PyTensor's own.
    Internal(_CODEGEN, "JITCodeLibrary._optimize_functions", _PLAIN_LINKING, takes=("self", "ll_module")),
    Internal(_CODEGEN, "JITCodeLibrary._optimize_final_module", _PLAIN_LINKING, takes=("self",)),
    Internal(_CODEGEN, "JITCodeLibrary._finalize_final_module", _PLAIN_LINKING, takes=("self",)),
    Internal(_CODEGEN, "JITCodeLibrary._finalize_dynamic_globals", _PLAIN_LINKING, takes=("self",)),
    Internal(_CODEGEN, "JITCodeLibrary._get_module_for_linking", _PLAIN_LINKING, takes=("self",)),
    Internal(_CODEGEN, "JITCodeLibrary._finalized", _PLAIN_LINKING),
    Internal(_CODEGEN, "JITCPUCodegen._library_class", _PLAIN_LINKING),
    Internal(_CODEGEN, "JITCPUCodegen.create_library", _PLAIN_LINKING, takes=("self", "name")),
    Internal(_CODEGEN, "JITCPUCodegen._create_empty_module", _PLAIN_LINKING, takes=("self", "name")),
    Internal(_CODEGEN, "JITCPUCodegen._pass_builder", _PLAIN_LINKING, takes=("self",)),
    Internal("llvmlite.binding", "create_new_module_pass_manager", _PLAIN_LINKING, takes=()),
    Internal("llvmlite.binding", "ModulePassManager.add_sroa_pass", _PLAIN_LINKING),
    Internal("llvmlite.binding", "ModulePassManager.add_simplify_cfg_pass", _PLAIN_LINKING),
    Internal("llvmlite.binding", "ModulePassManager.add_dead_code_elimination_pass", _PLAIN_LINKING),
)
_DATA_LAYOUT = InternalField(_CODEGEN, "JITCPUCodegen._data_layout", _PLAIN_LINKING)
_FIELDS_OF_A_LIBRARY = (
    InternalField(_CODEGEN, "JITCodeLibrary._codegen", _PLAIN_LINKING),
    InternalField(_CODEGEN, "JITCodeLibrary._final_module", _PLAIN_LINKING),
    InternalField(_CODEGEN, "JITCodeLibrary._shared_module", _PLAIN_LINKING),
)

_own_lock = threading.RLock()


def njit(function: Callable[..., Any], **options: Any) -> Any:
    """Call ``numba.njit``, without those private options that it does not know."""
    known = {name: value for name, value in options.items() if name not in _OPTIONS or _OPTIONS[name].find()}
    return numba.njit(function, **known)


def processor_features() -> str:
    """Return the features of the processor that Numba compiles for."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    host_features = _HOST_FEATURES.find()
    if host_features is None:
        return str(llvm.get_host_cpu_features().flatten())
    return str(host_features())


def compiler_lock() -> Any:
    """Return the lock that a thread holds while it compiles."""
    lock = _LOCK.find()
    return _own_lock if lock is None else lock


def populate_array(array: Any, data: Any, shape: list[Any], strides: list[Any], itemsize: int) -> None:
    """Write the code that makes an ``array`` look at memory which it does not own."""
    _POPULATE_ARRAY.require("A call from generated code")(array, data, shape, strides, itemsize, None)


@contextmanager
def around_each_compilation(before: Callable[[], None], after: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Call two functions around each compilation within the block. A load from the cache does not count."""
    base: Any = _LISTENER.find()
    install = _INSTALL_LISTENER.find()
    if base is None or install is None:
        yield
        return

    class Listener(base):
        def on_start(self, _event: Any) -> None:
            before()

        def on_end(self, _event: Any) -> None:
            after()

    with install("numba:compile", Listener()):
        yield


@cache
def adaptable_codegen() -> Any:
    """Return Numba's code generator if it has all that ``compiled.linking`` overrides and calls, and else None."""
    if any(name.find() is None for name in _NAMES_FOR_LINKING):
        return None
    with compiler_lock():
        codegen = _CPU_TARGET.find().target_context.codegen()
        library = codegen.create_library("probe")
    if _DATA_LAYOUT.held_by(codegen) and all(field.held_by(library) for field in _FIELDS_OF_A_LIBRARY):
        return codegen
    return None
