"""Numba helpers: a disk cache that follows imports, and calls through a function's address.

The loops of this package are compiled once and cached. What varies from model to model reaches them
as the address of a compiled function, so a new model compiles only its own arithmetic.
"""

import ast
import re
from collections.abc import Callable, Iterator
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_anytime.compat.disk_cache import cache_root, caching_in, set_cache_key
from pymc_anytime.compat.numba_internals import njit, processor_features
from pymc_anytime.compiled.cache_files import check_cache_files
from pymc_anytime.compiled.linking import link_time_optimisation
from pymc_anytime.runtime.sharing import shared_context

# Everything but "no NaN" and "no infinity": both carry meaning in a log density.
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}

_ROOT = Path(__file__).parents[2]
# A whole statement that imports from a module of this package, on one line or in parentheses over several. Parsing only
# these is far quicker than parsing the files. Ruff keeps the package free of relative imports.
_OWN_IMPORT = re.compile(
    r"^ *(import pymc_anytime\..*|from pymc_anytime\.\S+ import (?:\((?:[^)#]|#.*\n)*\)|.*))", flags=re.MULTILINE
)
_FOLDER_DIGITS = 12  # of a hash in a folder's name; enough for all kinds of processor, and short for Windows' paths

check_cache_files()


def _file_of(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _modules_named_in(statement: str) -> Iterator[str]:
    """Yield the modules that an import statement imports, or imports other names from."""
    for node in ast.parse(statement).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if _file_of(submodule).exists() else str(node.module)


def _hash(*parts: str) -> str:
    return sha256("".join(parts).encode()).hexdigest()


@cache
def _read(module: str) -> tuple[str, frozenset[str]]:
    """Return the hash of a module's name and source, and the modules of this package that it imports."""
    source = _file_of(module).read_text(encoding="utf-8")
    imported = {name for statement in _OWN_IMPORT.findall(source) for name in _modules_named_in(statement)}
    return _hash(module, source), frozenset(imported)


@cache
def source_digest(module: str) -> str:
    """Hash a module's name and source with those of every module of this package that it imports, also indirectly.

    Numba's cache imports a function's module by name, so the entry of a module that has moved must not be found.
    """
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests:
            digests[name], imported = _read(name)
            waiting += sorted(imported)
    return _hash(*digests.values())


@cache
def cache_folder() -> Path:
    """Return where code for this processor is cached."""
    processor = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    # PyTensor's own keys do not say how its functions were linked.
    digest = _hash(processor_features(), source_digest(link_time_optimisation.__module__))
    return cache_root() / f"{processor}-{digest[:_FOLDER_DIGITS]}"


@shared_context
def cache_of_this_processor() -> Iterator[None]:
    """Cache the functions that are made meanwhile apart from those of other processors.

    Numba numbers a function's files without a lock, so unlike hosts that share a folder could load each other's code.
    """
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    with caching_in(folder):
        yield


def cached(function: Callable[..., Any], key: str | None = None, **options: Any) -> Any:
    """Compile lazily, and cache in PyTensor's compile directory.

    Numba's own cache misses a change in a callee that lives in another file.
    """
    if key is None:
        key = source_digest(function.__module__)
    can_cache = set_cache_key(function, key)
    defaults = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    with cache_of_this_processor():
        return njit(function, cache=can_cache, **defaults | options)


def inlined(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that allocates nothing into its callers, without reference counts."""
    defaults = {"error_model": "numpy", "fastmath": FAST_MATH, "forceinline": True, "_nrt": False}
    return njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **defaults | options)


def from_source(source: str, name: str, names: dict[str, Any], key: str | None, **options: Any) -> Any:
    """Compile a function of generated source. ``key`` identifies what ``names`` holds; None forbids caching."""
    namespace = {"__name__": __name__, **names}
    exec(compile(source, "<generated>", "exec"), namespace)
    function = namespace[name]
    if key is None:
        return njit(function, **{"error_model": "numpy"} | options)
    # An entry names this module, so one of another release must not be found.
    return cached(function, _hash(key, source, name, source_digest(__name__)), **options)


def address_of(function: Any, signature: Any) -> int:
    """Compile ``function`` and return its address, which is valid while the function lives."""
    with link_time_optimisation():
        function.compile(signature)
    result = function.overloads[signature.args]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def caller(callee: Any) -> Any:
    """Return ``call(address, arguments)`` for compiled code.

    ``callee`` is a signature, or gives one for the arguments' types.
    The call uses Numba's own calling convention, so arrays and generators pass, and exceptions come back.
    """

    def typer(_context: Any, address: Any, arguments: Any) -> Any:
        signature = callee if hasattr(callee, "return_type") else callee(arguments)

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            address, packed = values
            convention = context.call_conv
            function_type = convention.get_function_type(signature.return_type, signature.args)
            function = builder.inttoptr(address, function_type.as_pointer())
            given = zip(cgutils.unpack_tuple(builder, packed), arguments, signature.args, strict=True)
            converted = [context.cast(builder, value, actual, wanted) for value, actual, wanted in given]
            status, result = convention.call_function(
                builder, function, signature.return_type, signature.args, converted
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return signature.return_type(numba.int64, arguments), generate

    return intrinsic(typer)


def _type_widen(_context: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> None:
        # llvmlite's own `add` knows no attribute that has a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return numba.void(), generate


# Lets the loops of the calling function use AVX-512 where the processor has it. LLVM would keep to half the width.
use_widest_vectors = intrinsic(_type_widen)
