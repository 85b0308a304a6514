"""Makes a damaged file of the disk cache count as missing, so that its function is compiled and saved again.

Numba unpickles whatever it finds. A file that was cut short then raises in every later run, and one with wrong bytes
may hold wrong machine code. So each file ends with a checksum, which Numba's own reader ignores.

Plain PyMC's functions are cached through the same class, so its methods pass on any arguments that Numba may add.
"""

import logging
import pickle
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import pytensor

from pymc_anytime.compat.disk_cache import CACHE_FILES, replace_cache_files

_log = logging.getLogger("pymc.anytime")

_MARK = b"crc32:"  # comes between the content and its checksum
_CHECKSUM_BYTES = 4  # of a CRC-32

_NumbaFiles: Any = CACHE_FILES.find() or object


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)


def _verify(path: str) -> None:
    """Raise if a file's checksum is wrong. One that has none was cut short, or written by PyTensor alone."""
    whole = Path(path).read_bytes()
    marked = whole[:-_CHECKSUM_BYTES]
    if marked.endswith(_MARK) and _checksum(marked.removesuffix(_MARK)) != whole[-_CHECKSUM_BYTES:]:
        raise pickle.UnpicklingError("wrong checksum")


@contextmanager
def _passing_over_damage(path: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        pass
    except Exception as error:  # Unpickling damaged bytes can raise anything.
        _log.debug("The cache file %s is damaged (%r), and will be made again.", path, error)


class _CheckedFiles(_NumbaFiles):
    """The index and the data files of one function. Caches outside PyTensor's directory stay as Numba has them."""

    def __new__(cls, cache_path: str, *arguments: Any, **keywords: Any) -> Any:
        if Path(cache_path).is_relative_to(pytensor.config.base_compiledir):
            return super().__new__(cls)
        return _NumbaFiles(cache_path, *arguments, **keywords)

    def _load_index(self, *arguments: Any, **keywords: Any) -> dict[Any, str]:
        with _passing_over_damage(self._index_path):
            _verify(self._index_path)
            return dict(super()._load_index(*arguments, **keywords))
        return {}

    def _load_data(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        with _passing_over_damage(self._data_path(name)):
            _verify(self._data_path(name))
            return super()._load_data(name, *arguments, **keywords)
        return None

    @contextmanager
    def _open_for_write(self, filepath: str, *arguments: Any, **keywords: Any) -> Iterator[BytesIO]:
        buffer = BytesIO()
        yield buffer
        content = buffer.getvalue()
        with super()._open_for_write(filepath, *arguments, **keywords) as file:
            file.write(content + _MARK + _checksum(content))

    def save(self, *arguments: Any, **keywords: Any) -> None:
        """Save compiled code. A full or read-only disk costs a later compilation, and not this run."""
        try:
            super().save(*arguments, **keywords)
        except OSError as error:
            _log.debug("Compiled code could not be cached in %s (%r).", self._index_path, error)


def check_cache_files() -> None:
    """Check the files of all functions that are made from now on and cached in PyTensor's directory."""
    replace_cache_files(_CheckedFiles)
