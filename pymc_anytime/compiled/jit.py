"""Numba helpers: a disk cache that follows imports, and calls through a function's address.

The loops of this package are compiled once and cached. What varies from model to model reaches them
as the address of a compiled function, so a new model compiles only its own arithmetic.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import pytensor
import pytensor.link.numba.cache as pytensor_cache
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from pymc_anytime.compiled.cache_files import check_cache_files
from pymc_anytime.compiled.linking import link_time_optimisation
from pymc_anytime.compiled.sharing import shared_context

# Everything but "no NaN" and "no infinity": both carry meaning in a log density.
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}

_ROOT = Path(__file__).parents[2]

check_cache_files()


def _file_of(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def source_digest(module: str) -> str:
    """Hash a module's name and source with those of every module of this package that it imports.

    Numba's cache imports a function's module by name, so the entry of a module that has moved must not be found.
    """
    text = _file_of(module).read_text(encoding="utf-8")
    imported = []
    for origin, names in re.findall(r"^from (pymc_anytime[.\w]+) import (.*)", text, flags=re.MULTILINE):
        imported += [f"{origin}.{name}" for name in names.split(", ") if _file_of(f"{origin}.{name}").exists()] or [
            origin
        ]
    return sha256("".join([module, text, *map(source_digest, imported)]).encode()).hexdigest()


@cache
def cache_folder() -> Path:
    """Return where code for this processor is cached."""
    name, features = numba.config.CPU_NAME or llvm.get_host_cpu_name(), numba.config.CPU_FEATURES
    features = get_host_cpu_features() if features is None else features
    # PyTensor's own keys do not say how its functions were linked.
    digest = sha256((features + source_digest(link_time_optimisation.__module__)).encode()).hexdigest()
    return Path(pytensor_cache.NUMBA_CACHE_PATH, f"{name}-{digest[:12]}")


@shared_context
def cache_of_this_processor() -> Iterator[None]:
    """Cache the functions that are made meanwhile apart from those of other processors.

    Numba numbers a function's files without a lock, so unlike hosts that share a folder could load each other's code.
    """
    earlier = pytensor_cache.NUMBA_CACHE_PATH
    folder = cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    pytensor_cache.NUMBA_CACHE_PATH = folder
    try:
        yield
    finally:
        pytensor_cache.NUMBA_CACHE_PATH = earlier


def cached(function: Callable[..., Any], key: str | None = None, **options: Any) -> Any:
    """Compile lazily, and cache in PyTensor's compile directory.

    Numba's own cache misses a change in a callee that lives in another file.
    """
    pytensor_cache.CACHED_SRC_FUNCTIONS[function] = key or source_digest(function.__module__)
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, **options}
    with cache_of_this_processor():
        return numba.njit(function, cache=pytensor.config.numba__cache, **options)


def inlined(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that allocates nothing into its callers, without reference counts."""
    defaults = {"error_model": "numpy", "fastmath": FAST_MATH, "forceinline": True, "_nrt": False}
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **defaults | options)


def from_source(source: str, name: str, names: dict[str, Any], key: str | None, **options: Any) -> Any:
    """Compile generated source. ``key`` identifies whatever ``names`` holds; None forbids caching."""
    namespace = {"__name__": __name__, **names}
    exec(compile(source, "<generated>", "exec"), namespace)
    if key is None:
        return numba.njit(namespace[name], **{"error_model": "numpy", **options})
    # An entry names this module, so one of another release must not be found.
    return cached(
        namespace[name], sha256(f"{key}{source}{name}{source_digest(__name__)}".encode()).hexdigest(), **options
    )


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
            convention = context.call_conv
            kind = convention.get_function_type(signature.return_type, signature.args)
            items = zip(cgutils.unpack_tuple(builder, values[1]), arguments, signature.args, strict=True)
            status, result = convention.call_function(
                builder,
                builder.inttoptr(values[0], kind.as_pointer()),
                signature.return_type,
                signature.args,
                [context.cast(builder, *item) for item in items],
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
