"""The disk cache of compiled code: Numba reads and writes its files, and PyTensor says where and under which key."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pytensor

from pymc_anytime.compat.internal import Internal, InternalField

_NOT_CACHED = "Nothing of this package's is cached, so each process compiles anew."
CACHE_PATH = Internal("pytensor.link.numba.cache", "NUMBA_CACHE_PATH", _NOT_CACHED)
_KEYS = Internal("pytensor.link.numba.cache", "CACHED_SRC_FUNCTIONS", _NOT_CACHED)

_CACHING = "numba.core.caching"
_NOT_CHECKED = "The files have no checksums, so a damaged one has to be deleted by hand."
CACHE_FILES = Internal(_CACHING, "IndexDataCacheFile", _NOT_CHECKED, ("cache_path", "filename_base", "source_stamp"))
_LOAD_INDEX = Internal(_CACHING, "IndexDataCacheFile._load_index", _NOT_CHECKED, takes=("self",))
_METHODS_OF_THE_FILES = (
    _LOAD_INDEX,
    Internal(_CACHING, "IndexDataCacheFile._load_data", _NOT_CHECKED, takes=("self", "name")),
    Internal(_CACHING, "IndexDataCacheFile._data_path", _NOT_CHECKED, takes=("self", "name")),
    Internal(_CACHING, "IndexDataCacheFile._open_for_write", _NOT_CHECKED, takes=("self", "filepath")),
    Internal(_CACHING, "IndexDataCacheFile.save", _NOT_CHECKED),
)
_INDEX_PATH = InternalField(_CACHING, "IndexDataCacheFile._index_path", _NOT_CHECKED)

_ONE_CORE = "The package's loops are compiled on one core, when they are first needed."
_CACHE_OF_A_FUNCTION = InternalField("numba.core.dispatcher", "Dispatcher._cache", _ONE_CORE)
_FILES_OF_A_CACHE = InternalField(_CACHING, "Cache._cache_file", _ONE_CORE)


def cache_root() -> Path:
    """Return the folder in which PyTensor caches what Numba compiles."""
    path = CACHE_PATH.find()
    return Path(pytensor.config.base_compiledir, "numba") if path is None else Path(path)


@contextmanager
def caching_in(folder: Path) -> Iterator[None]:
    """Cache the functions that are made within this block in another folder. This affects the whole process."""
    earlier = CACHE_PATH.find()
    if earlier is None:
        yield
        return
    module = import_module(CACHE_PATH.module)
    setattr(module, CACHE_PATH.name, folder)
    try:
        yield
    finally:
        setattr(module, CACHE_PATH.name, earlier)


def set_cache_key(function: Callable[..., Any], key: str) -> bool:
    """Set the key under which a function will be cached once it is compiled. Return whether it can be cached."""
    keys = _KEYS.find()
    if keys is None or CACHE_PATH.find() is None:
        return False
    keys[function] = key
    return bool(pytensor.config.numba__cache)


def cache_key(jitted: Any) -> str | None:
    """Return the key under which PyTensor caches a function compiled by Numba, if it does."""
    keys = _KEYS.find()
    return None if keys is None else keys.get(jitted.py_func)


def replace_cache_files(subclass: type) -> None:
    """Make Numba use a ``subclass`` of ``CACHE_FILES``, if that has all that ``compiled.cache_files`` relies on.

    Plain PyMC caches through it too, so at any doubt Numba's own class stays.
    """
    original = CACHE_FILES.find()
    if original is None or any(method.find() is None for method in _METHODS_OF_THE_FILES):
        return
    if _INDEX_PATH.held_by(original(cache_path="", filename_base="", source_stamp=None)):
        setattr(import_module(CACHE_FILES.module), CACHE_FILES.name, subclass)


def awaits_caching(jitted: Any) -> bool:
    """Whether the disk cache is known to lack a Numba function, and could hold it."""
    if not _CACHE_OF_A_FUNCTION.held_by(jitted) or not _FILES_OF_A_CACHE.held_by(jitted._cache):
        return False
    return _LOAD_INDEX.find() is not None and not jitted._cache._cache_file._load_index()
